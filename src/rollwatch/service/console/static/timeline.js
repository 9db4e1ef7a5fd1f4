// The charts of one page share a range of time, which the address bar keeps. Each is built when
// it scrolls into view, and asks the server for just the range on show.

import { pointerIn } from "./plot.js";
import { TimeChart, utc } from "./timechart.js";

const LAST_SECOND = 2 ** 37;
const CLICK_PIXELS = 5;
const SERIES_PER_REQUEST = 24;

const overlay = () => JSON.parse(document.getElementById("overlay").textContent);
const charts = new Map();
const inView = new Set();
let laidOver = overlay();
let shown;
let edition = 0;

async function load(batch) {
  const asked = edition;
  const address = new URL(laidOver.source, location.href);
  address.searchParams.set("from", shown[0]);
  address.searchParams.set("to", shown[1]);
  for (const chart of batch) {
    address.searchParams.append("series", chart.key);
    chart.edition = asked;
    chart.built ??= chart.build();
  }
  const series = await fetch(address, { redirect: "error" })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  await Promise.all(batch.map((chart) => chart.built));
  if (asked !== edition) return;
  batch.forEach((chart, place) => {
    if (series) return chart.draw(series[place], laidOver, shown);
    chart.edition = null;
    chart.resting = chart.readout.textContent = "could not be loaded";
  });
}

function drawWhatIsInView() {
  const stale = [...inView].filter((chart) => chart.edition !== edition);
  while (stale.length) load(stale.splice(0, SERIES_PER_REQUEST));
}

function withRange(href, names, values) {
  const address = new URL(href, location.href);
  names.forEach((name, place) => {
    if (values) address.searchParams.set(name, values[place]);
    else address.searchParams.delete(name);
  });
  return address;
}

// Shows a range in seconds. With null, shows the page's own range, which grows as data comes.
function zoom(wanted) {
  if (wanted) {
    const missing = Math.max(4 * laidOver.step - (wanted[1] - wanted[0]), 0) / 2;
    wanted = [Math.floor(wanted[0] - missing), Math.ceil(wanted[1] + missing)].map((time) =>
      Math.min(Math.max(time, 0), LAST_SECOND));
  }
  shown = wanted ?? laidOver.home;
  history.replaceState(null, "", withRange(location.href, ["from", "to"], wanted));
  document.getElementById("shown").textContent = `${utc(shown[0] * 1000)} to ${utc(shown[1] * 1000)} UTC`;
  for (const link of document.querySelectorAll("a[data-carries]")) {
    link.href = withRange(link.href, link.dataset.carries.split(" "), shown);
  }
  edition++;
  drawWhatIsInView();
}

function rangeInAddress() {
  const query = new URLSearchParams(location.search);
  const [from, to] = ["from", "to"].map((name) => Number.parseInt(query.get(name), 10));
  return from < to ? [from, to] : null;
}

function spanAt(chart, pixel) {
  const [early, late] = [pixel - 3, pixel + 3].map((at) => chart.timeAt(at) / 1000);
  const near = laidOver.spans.filter((span) => span.href && span.start <= late && span.end >= early);
  return near.sort((a, b) => a.end - a.start - (b.end - b.start))[0];
}

function followPointer(chart) {
  const { holder } = chart;
  let pressed = null;
  const on = (type, handle) =>
    holder.addEventListener(type, (event) => chart.points && handle(pointerIn(holder, event)[0], event));
  const rest = () => {
    pressed = null;
    inView.forEach((each) => each.point(null));
  };
  on("pointerdown", (pixel, event) => {
    if (event.button) return;
    pressed = pixel;
    holder.setPointerCapture(event.pointerId);
  });
  on("pointermove", (pixel) => {
    holder.classList.toggle("pointing", Boolean(spanAt(chart, pixel)));
    inView.forEach((each) => each.point(chart.timeAt(pixel), chart.timeAt(pressed ?? pixel)));
  });
  on("pointerup", (pixel) => {
    if (pressed === null) return;
    const span = spanAt(chart, pixel);
    if (Math.abs(pixel - pressed) > CLICK_PIXELS) {
      zoom([pressed, pixel].map((at) => chart.timeAt(at) / 1000).sort((a, b) => a - b));
    } else if (span) {
      location.href = span.href;
    }
    rest();
  });
  on("pointerleave", rest);
  on("pointercancel", rest);
  on("dblclick", () => zoom(null));
}

function zoomBy(command) {
  const [from, to] = shown;
  const width = to - from;
  if (command === "home") return zoom(null);
  if (command === "out") return zoom([from - width / 2, to + width / 2]);
  if (command === "earlier") return zoom([from - width / 2, to - width / 2]);
  if (command === "later") return zoom([from + width / 2, to + width / 2]);
  return zoom([laidOver.home[1] - Number(command), laidOver.home[1]]);
}

const watcher = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    if (charts.has(target)) inView[isIntersecting ? "add" : "delete"](charts.get(target));
  }
  drawWhatIsInView();
}, { rootMargin: "200px" });

// Says whether an update has brought charts, or given one another series to show.
function findCharts() {
  const before = [...charts.values()].map((chart) => chart.key).join();
  for (const [element, chart] of charts) {
    chart.key = element.dataset.series;
    if (element.isConnected) continue;
    charts.delete(element);
    inView.delete(chart);
    watcher.unobserve(element);
  }
  for (const element of document.querySelectorAll("figure[data-series]")) {
    if (charts.has(element)) continue;
    charts.set(element, new TimeChart(element));
    followPointer(charts.get(element));
    watcher.observe(element);
  }
  return before !== [...charts.values()].map((chart) => chart.key).join();
}

zoom(rangeInAddress());
findCharts();
for (const button of document.querySelectorAll("[data-zoom]")) {
  button.addEventListener("click", () => zoomBy(button.dataset.zoom));
}
document.addEventListener("refreshed", () => {
  if (!findCharts() && JSON.stringify(overlay()) === JSON.stringify(laidOver)) return;
  laidOver = overlay();
  zoom(rangeInAddress());
});
