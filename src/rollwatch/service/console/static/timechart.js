// One series over time: its line, its usual band, and the ranges and moments laid over it.

import { PLAIN, amount, colour, figure, range, show, source, tickLabels } from "./plot.js";

const SPAN_COLOURS = { alarm: "bad", incident: "mark", false_alarm: "good", chosen: "accent" };
const MOMENT_COLOURS = { start: "muted", decision: "bad" };
const LINE_COLOURS = { history: "past", control: "warn", live: "accent" };
const LIMITS = ["forgiven_up", "forgiven_down"];
const field = (name) => ({ field: name });

export function utc(milliseconds) {
  return new Date(milliseconds).toISOString().slice(0, 16).replace("T", " ");
}

function timeFormatter() {
  const clock = "%H:%M";
  const seconds = "%H:%M:%S";
  return new Bokeh.DatetimeTickFormatter({
    seconds, minsec: seconds, minutes: clock, hourmin: clock, hours: clock,
    days: "%b %d", months: "%b %Y",
  });
}

// Alarms within a pixel or two of each other are drawn as one, or their tints would pile up.
function joinedAlarms(spans, secondsPerPixel) {
  const alarms = [];
  for (const span of spans.filter(({ kind }) => kind === "alarm").sort((a, b) => a.start - b.start)) {
    const last = alarms.at(-1);
    if (last && span.start - last.end < 2 * secondsPerPixel) last.end = Math.max(last.end, span.end);
    else alarms.push({ ...span });
  }
  return [...alarms, ...spans.filter(({ kind }) => kind !== "alarm")];
}

export class TimeChart {
  constructor(element) {
    this.element = element;
    this.key = element.dataset.series;
    this.holder = element.querySelector(".plot");
    this.readout = element.querySelector("output");
    this.times = range(0, 1);
    this.values = range(0, 1);
    this.scales = PLAIN;
    this.lines = {};
    this.drawn = {};
    this.boxes = source({ left: [], right: [], bottom: [], top: [], color: [], fill: [], edge: [] });
    this.rules = source({ x0: [], x1: [], y0: [], y1: [], color: [] });
    this.good = source({ x: [], low: [], high: [] });
    this.dots = source({ x: [], y: [], color: [], size: [] });
  }

  async build() {
    const plot = figure({ x_axis_type: "datetime", x_range: this.times, y_range: this.values, min_border_left: 72 });
    plot.below[0].formatter = timeFormatter();
    plot.below[0].ticker.desired_num_ticks = Math.max(3, Math.floor(this.holder.clientWidth / 130));
    plot.left[0].ticker.desired_num_ticks = 3;
    plot.left[0].formatter.doFormat = (ticks) => {
      const labels = tickLabels(ticks, this.scales);
      // A canvas hides its text from screen readers.
      this.holder.ariaDescription = labels.join(", ");
      return labels;
    };
    plot.quad({
      left: field("left"), right: field("right"), bottom: field("bottom"), top: field("top"),
      color: field("color"), fill_alpha: field("fill"), line_alpha: field("edge"),
      source: this.boxes,
    });
    plot.segment({
      x0: field("x0"), x1: field("x1"), y0: field("y0"), y1: field("y1"),
      line_color: field("color"), line_dash: "dashed", source: this.rules,
    });
    plot.varea({
      x: field("x"), y1: field("low"), y2: field("high"), fill_color: colour("mark"),
      fill_alpha: 0.22, source: this.good,
    });
    for (const name of LIMITS) {
      this.lines[name] = source({ x: [], y: [] });
      plot.line({
        x: field("x"), y: field("y"), line_color: colour("mark"), line_dash: "dotted",
        line_width: 1.4, source: this.lines[name],
      });
    }
    for (const [name, tone] of Object.entries(LINE_COLOURS)) {
      this.lines[name] = source({ x: [], y: [] });
      this.drawn[name] = plot.line({
        x: field("x"), y: field("y"), line_color: colour(tone), line_join: "round",
        source: this.lines[name],
      });
    }
    plot.scatter({
      x: field("x"), y: field("y"), color: field("color"), size: field("size"), source: this.dots,
    });
    this.view = await show(plot, this.holder);
    this.cursor = this.holder.appendChild(document.createElement("div"));
    this.cursor.className = "cursor";
    this.cursor.hidden = true;
  }

  draw(series, overlay, [from, to]) {
    this.scales = series.scales ?? PLAIN;
    this.times.setv({ start: from * 1000, end: to * 1000 });
    const dots = { x: [], y: [], color: [], size: [] };
    const dot = (x, y, tone, size) => {
      for (const [name, value] of Object.entries({ x, y, color: colour(tone), size })) dots[name].push(value);
    };
    this.points = [];
    this.stable = new Map();
    const shown = [...(series.usual ?? []), ...(series.threshold == null ? [] : [series.threshold])];
    const decision = overlay.moments.find((moment) => moment.kind === "decision");
    for (const [name, tone] of Object.entries(LINE_COLOURS)) {
      const { time, value } = series[name] ?? { time: [], value: [] };
      const x = time.map((seconds) => seconds * 1000);
      this.lines[name].data = { x, y: value.map((y) => y ?? NaN) };
      this.drawn[name].glyph.line_width = x.length > this.holder.clientWidth / 3 ? 1 : 1.6;
      value.forEach((y, index) => {
        if (y === null) return;
        if (x[index] >= this.times.start && x[index] <= this.times.end) shown.push(y);
        if (name === "control") this.stable.set(x[index], y);
        else this.points.push([x[index], y]);
        // A point between two gaps has no line to show it.
        if (value[index - 1] == null && value[index + 1] == null) dot(x[index], y, tone, 3);
        if (name === "live" && time[index] === decision?.time) dot(x[index], y, "bad", 7);
      });
    }
    this.dots.data = dots;
    shown.push(...this.drawMemory(series));
    const [low, high] = shown.length ? [Math.min(...shown), Math.max(...shown)] : [0, 1];
    const margin = (high - low || Math.abs(high) || 1) * 0.1;
    this.values.setv({ start: low - margin, end: high + margin });
    this.drawOverlay(series, overlay, low - margin, high + margin);
    this.resting = this.points.length ? "" : "no values in this range";
    this.point(null);
    this.element.dataset.highest = shown.length ? high : "";
  }

  // What the service's good releases do. Returns the values that the axis must hold.
  drawMemory(series) {
    const { time, low, high } = series.good ?? { time: [], low: [], high: [] };
    this.good.data = { x: time.map((seconds) => seconds * 1000), low, high };
    const values = [...low, ...high];
    for (const name of LIMITS) {
      const { time, value } = series[name] ?? { time: [], value: [] };
      this.lines[name].data = { x: time.map((seconds) => seconds * 1000), y: value.map((y) => y ?? NaN) };
      values.push(...value.filter((y) => y !== null));
    }
    this.element.dataset.remembered = values.length;
    return values;
  }

  drawOverlay(series, overlay, bottom, top) {
    const { start, end } = this.times;
    const boxes = [];
    if (series.usual) boxes.push([start, end, ...series.usual, colour("good"), 0.1, 0.15]);
    for (const span of joinedAlarms(overlay.spans, (end - start) / 1000 / this.holder.clientWidth)) {
      const [left, right] = [span.start * 1000, span.end * 1000];
      if (right < start || left > end) continue;
      const tone = colour(SPAN_COLOURS[span.kind]);
      // What people said is a strip along the top, so that it never hides what the detector said.
      if (span.kind === "alarm") boxes.push([left, right, bottom, top, tone, 0.13, 0.13]);
      else if (span.kind === "chosen") boxes.push([left, right, bottom, top, tone, 0.05, 0.6]);
      else boxes.push([left, right, top - (top - bottom) * 0.05, top, tone, 1, 1]);
    }
    const rules = overlay.moments.map(({ time, kind }) =>
      [time * 1000, time * 1000, bottom, top, colour(MOMENT_COLOURS[kind])]);
    if (series.threshold != null) rules.push([start, end, series.threshold, series.threshold, colour("bad")]);
    for (const [target, rows] of [[this.boxes, boxes], [this.rules, rules]]) {
      const names = Object.keys(target.data);
      target.data = Object.fromEntries(names.map((name, place) => [name, rows.map((row) => row[place])]));
    }
  }

  timeAt(pixel) {
    return Math.min(Math.max(this.view.frame.x_scale.invert(pixel), this.times.start), this.times.end);
  }

  // Shows the value at a time, or shades from that time to another. With null, shows nothing.
  point(time, other = time) {
    if (!this.points) return;
    this.cursor.hidden = time === null;
    this.readout.textContent = this.resting;
    if (time === null) return;
    const [left, right] = [time, other].map((at) => this.view.frame.x_scale.compute(at)).sort((a, b) => a - b);
    Object.assign(this.cursor.style, { left: `${left}px`, width: `${right - left}px` });
    if (!this.points.length) return;
    const [x, y] = this.points.reduce((a, b) => (Math.abs(b[0] - time) < Math.abs(a[0] - time) ? b : a));
    const stable = this.stable.has(x) ? `, stable ${amount(this.stable.get(x), this.scales)}` : "";
    this.readout.textContent = `${amount(y, this.scales)}${stable} at ${utc(x).slice(5)}`;
  }
}
