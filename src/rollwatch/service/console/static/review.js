// The review page's charts: precision against recall, and deployments as a model sees them.

import { colour, figure, pointerIn, range, show, tickLabels } from "./plot.js";

const POINT_COLOURS = { unlabelled: "past", normal: "good", faulty: "bad" };
const NEAR_PIXELS = 10;
const PERCENT = [[0.01, " %"]];

function drawCurves(element, curves) {
  const plot = figure({
    x_range: range(0, 1.02), y_range: range(0, 1.04), x_axis_label: "Recall", y_axis_label: "Precision",
  });
  for (const axis of [...plot.below, ...plot.left]) axis.formatter.doFormat = (ticks) => tickLabels(ticks, PERCENT);
  for (const { role, recall, precision, operating } of curves) {
    const tone = colour(role === "champion" ? "past" : "accent");
    plot.step({ x: recall, y: precision, mode: "before", line_color: tone, line_width: role === "champion" ? 4 : 2 });
    if (operating) plot.scatter({ x: [operating[0]], y: [operating[1]], color: tone, size: role === "champion" ? 13 : 9 });
  }
  return show(plot, element.querySelector(".plot"));
}

async function drawPoints(element, points) {
  const holder = element.querySelector(".plot");
  const plot = figure({ min_border_left: 6 });
  for (const axis of [...plot.below, ...plot.left]) axis.visible = false;
  for (const [label, tone] of Object.entries(POINT_COLOURS)) {
    const group = points.filter((point) => point.label === label);
    if (!group.length) continue;
    plot.scatter({
      x: group.map((point) => point.x), y: group.map((point) => point.y), line_color: null,
      fill_color: colour(tone), fill_alpha: label === "faulty" ? 0.8 : 0.45, size: label === "faulty" ? 7 : 5,
    });
  }
  const { frame } = await show(plot, holder);
  const under = (event) => {
    const [x, y] = pointerIn(holder, event);
    const distance = (point) => Math.hypot(frame.x_scale.compute(point.x) - x, frame.y_scale.compute(point.y) - y);
    const nearest = points.reduce((a, b) => (distance(b) < distance(a) ? b : a));
    return distance(nearest) <= NEAR_PIXELS ? nearest : null;
  };
  holder.addEventListener("pointermove", (event) => {
    const point = under(event);
    holder.classList.toggle("pointing", Boolean(point));
    element.querySelector("output").textContent = point?.id ?? "";
  });
  holder.addEventListener("click", (event) => {
    const point = under(event);
    if (point) location.href = `/console/deployment?${new URLSearchParams({ id: point.id })}`;
  });
}

const drawn = new WeakMap();

// A review that is made again updates the page, which may bring other data or another chart.
function drawAll() {
  for (const element of document.querySelectorAll("figure[data-draw]")) {
    const data = element.querySelector("script").textContent;
    if (drawn.get(element)?.data !== data) {
      const holder = element.querySelector(".plot");
      holder.replaceWith(holder.cloneNode());
      const draw = element.dataset.draw === "curves" ? drawCurves : drawPoints;
      drawn.set(element, { data, done: draw(element, JSON.parse(data)) });
    }
    drawn.get(element).done.then(() => (element.dataset.drawn = ""));
  }
}

drawAll();
document.addEventListener("refreshed", drawAll);
