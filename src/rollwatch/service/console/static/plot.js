// Bokeh figures in the console's style. Users' text never enters Bokeh, which would read it as TeX.

Bokeh.logger.set_level("warn");

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

export function short(value, digits = 4) {
  const size = Math.abs(value);
  if (size && (size < 1e-4 || size >= 1e15)) return Number(value.toPrecision(digits)).toExponential();
  const notation = size >= 1e4 ? "compact" : "standard";
  return value.toLocaleString("en-US", { notation, maximumSignificantDigits: digits });
}

export const PLAIN = [[1, ""]];

// `scales` are pairs of a divisor and a suffix, smallest first. `largest` chooses among them.
export function amount(value, scales, digits = 4, largest = Math.abs(value)) {
  const [size, suffix] = scales.findLast(([size]) => size <= largest) ?? scales[0];
  return `${short(value / size, digits)}${suffix}`;
}

export function tickLabels(ticks, scales = PLAIN) {
  const largest = Math.max(...ticks.map(Math.abs));
  for (let digits = 3; ; digits++) {
    const labels = ticks.map((tick) => amount(tick, scales, digits, largest));
    if (new Set(labels).size === ticks.length || digits === 12) return labels;
  }
}

export function range(start, end) {
  return new Bokeh.Range1d({ start, end });
}

export function source(data) {
  return new Bokeh.ColumnDataSource({ data });
}

export function figure(options) {
  const plot = Bokeh.Plotting.figure({
    sizing_mode: "stretch_both",
    tools: [],
    toolbar_location: null,
    background_fill_color: null,
    border_fill_color: null,
    outline_line_color: null,
    min_border_left: 52,
    min_border_right: 14,
    min_border_top: 6,
    ...options,
  });
  for (const axis of [...plot.below, ...plot.left]) {
    axis.setv({
      axis_line_color: null,
      major_tick_line_color: null,
      minor_tick_line_color: null,
      major_tick_out: 0,
      major_label_text_color: colour("muted"),
      major_label_text_font: "Inter, system-ui, sans-serif",
      major_label_text_font_size: "11px",
      axis_label_text_color: colour("muted"),
      axis_label_text_font: "Inter, system-ui, sans-serif",
      axis_label_text_font_size: "12px",
      axis_label_text_font_style: "normal",
    });
  }
  for (const grid of plot.center) grid.grid_line_color = colour("grid");
  plot.left[0].formatter.doFormat = (ticks) => tickLabels(ticks);
  return plot;
}

// Draws into an element that ignores the pointer, so that the page handles it and still scrolls.
export function show(plot, holder) {
  const canvas = holder.appendChild(document.createElement("div"));
  canvas.className = "canvas";
  canvas.inert = true;
  return Bokeh.Plotting.show(plot, canvas);
}

export function pointerIn(holder, event) {
  const box = holder.getBoundingClientRect();
  return [event.clientX - box.left, event.clientY - box.top];
}
