// Charts as SVG. Text only ever enters the page as text nodes.

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9",
                 "#6a3d9a", "#222222", "#8c564b", "#9aa000", "#e7298a", "#8a94a3"];
const DASHES = {solid: "none", dashed: "7 3", dotted: "2 3"};
const WIDTH = 560, HEIGHT = 330, LEFT = 68, RIGHT = 18, TOP = 10, BOTTOM = 46;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function format(value, digits = 4) {
  if (typeof value !== "number") return String(value ?? "");
  const short = Number(value.toPrecision(digits)), size = Math.abs(short);
  return size && (size < 1e-3 || size >= 1e6) ? short.toExponential() : String(short);
}

const extent = values => values.reduce(
  ([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

// Positive values that span a decade or more.
function spansDecades(values) {
  const [low, high] = extent(values);
  return low > 0 && high >= 10 * low;
}

// Swept values that lie more evenly on a log axis than on a linear one.
function looksGeometric(values) {
  const sorted = [...new Set(values)].sort((a, b) => a - b);
  if (sorted.length < 3 || sorted[0] <= 0 || sorted.at(-1) < 4 * sorted[0]) return false;
  const unevenness = v => v.reduce(
    (sum, x, n) => sum + Math.abs((x - v[0]) / (v.at(-1) - v[0]) - n / (v.length - 1)), 0);
  return unevenness(sorted.map(Math.log)) < unevenness(sorted);
}

function linearTicks(low, high) {
  const rough = (high - low) / 6, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough);
  const first = Math.ceil(low / step);
  return Array.from({length: Math.floor(high / step) - first + 1}, (_, n) => (first + n) * step);
}

function logTicks(low, high) {
  const stride = Math.ceil((high - low) / 7), ticks = [];
  for (let power = Math.floor(low); power <= high; power += stride)
    for (const factor of high - low < 2.5 ? [1, 2, 5] : [1]) ticks.push(factor * 10 ** power);
  return ticks.filter(tick => Math.log10(tick) >= low && Math.log10(tick) <= high);
}

// An axis is {title, log, ticks} for numbers, or {title, names} for the positions 0, 1, ...
function scale(axis, values, from, to) {
  const warp = axis.log ? Math.log10 : value => value;
  let [low, high] = axis.names ? [-0.45, axis.names.length - 0.55] : extent(values.map(warp));
  const flat = high - low <= 1e-9 * Math.abs(high);
  const margin = flat ? 0.05 * Math.abs(high) || 1 : 0.04 * (high - low);
  [low, high] = [low - margin, high + margin];
  const ticks = axis.names?.map((name, n) => [n, name])
    ?? (axis.ticks ?? (axis.log ? logTicks : linearTicks)(low, high)).map(t => [t, format(t, 7)]);
  return {ticks, at: value => +(from + (to - from) * (warp(value) - low) / (high - low)).toFixed(1)};
}

// A series is {name, colour, faint, dashes, line, dots, points}, and a point is {x, y, spread, text}.
function chart(series, xAxis, yAxis) {
  const points = series.flatMap(one => one.points);
  const floor = p => yAxis.log && p.y <= (p.spread ?? 0) ? p.y : p.y - (p.spread ?? 0);
  const x = scale(xAxis, points.map(p => p.x), LEFT, WIDTH - RIGHT);
  const y = scale(yAxis, points.flatMap(p => [floor(p), p.y + (p.spread ?? 0)]), HEIGHT - BOTTOM, TOP);
  const root = svg("svg", {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${yAxis.title} against ${xAxis.title}`,
    "data-x": xAxis.log ? "log" : "linear", "data-y": yAxis.log ? "log" : "linear",
  });
  const rule = d => svg("path", {d, stroke: "#e3e7ed"});
  const text = (words, left, top, more) => svg("text", {x: left, y: top, "text-anchor": "middle", ...more}, words);
  const room = Math.max(4, Math.floor((WIDTH - LEFT) / 6.6 / x.ticks.length));
  for (const [value, name] of x.ticks) {
    const tick = text(xAxis.names && name.length > room ? `…${name.slice(1 - room)}` : name, x.at(value), HEIGHT - BOTTOM + 16);
    root.append(rule(`M${x.at(value)} ${TOP}V${HEIGHT - BOTTOM}`), fill(tick, {}, [svg("title", {}, name)]));
  }
  for (const [value, name] of y.ticks)
    root.append(rule(`M${LEFT} ${y.at(value)}H${WIDTH - RIGHT}`), text(name, LEFT - 6, y.at(value) + 4, {"text-anchor": "end"}));
  root.append(text(xAxis.title, (LEFT + WIDTH - RIGHT) / 2, HEIGHT - 8, {class: "axis"}),
              text(yAxis.title, -(HEIGHT - BOTTOM + TOP) / 2, 12, {class: "axis", transform: "rotate(-90)"}));
  for (const one of series) {
    const group = svg("g", {class: "series", stroke: one.colour, fill: one.colour, "stroke-width": 1.6, opacity: one.faint ? 0.25 : 1}, svg("title", {}, one.name));
    if (one.line) group.append(svg("polyline", {fill: "none", "stroke-dasharray": DASHES[one.dashes ?? "solid"], points: one.points.map(p => `${x.at(p.x)},${y.at(p.y)}`).join(" ")}));
    for (const p of one.dots ? one.points : []) {
      if (p.spread) group.append(svg("path", {d: `M${x.at(p.x) - 3} ${y.at(floor(p))}h6h-3V${y.at(p.y + p.spread)}h-3h6`, fill: "none"}));
      group.append(svg("circle", {cx: x.at(p.x), cy: y.at(p.y), r: 3}, svg("title", {}, p.text ?? one.name)));
    }
    root.append(group);
  }
  return root;
}

const legend = entries => [...entries].map(([name, colour, dashes]) =>
  html("span", {}, html("i", {style: `border-top: 3px ${dashes ?? "solid"} ${colour}`}), name));
