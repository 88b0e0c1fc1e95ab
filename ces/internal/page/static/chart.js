// A bar for each of a stream's windows, placed by time, so that a silence is a gap.

import { el, svg } from "./dom.js";

const [width, height, left, top, bottom] = [300, 96, 44, 8, 78];
const windowMs = 15_000, leastBars = 8, mostBars = 128;

const clock = (ms) => new Date(ms).toLocaleTimeString("en-GB");

// ceiling is the next of 1, 2, 5, 10 and so on.
function ceiling(x) {
  const decade = 10 ** Math.floor(Math.log10(x));
  return decade * [1, 2, 5, 10].find((step) => step * decade >= x);
}

// Bars from the threshold up are red. In a long call, one has the worst of several windows.
export function drawChart(label, unit, threshold, windows, valueOf) {
  const start = Date.parse(windows[0]?.start), slotOf = (w) => Math.round((Date.parse(w.start) - start) / windowMs);
  const slots = windows.length ? slotOf(windows.at(-1)) + 1 : 0, each = Math.max(1, Math.ceil(slots / mostBars));
  const bars = new Map();
  for (const w of windows.filter((w) => valueOf(w) !== undefined)) {
    const i = Math.floor(slotOf(w) / each);
    bars.set(i, Math.max(bars.get(i) ?? 0, valueOf(w)));
  }
  const count = Math.max(Math.ceil(slots / each), leastBars), step = (width - left) / count;
  const most = ceiling(Math.max(threshold / 3, 1, ...bars.values()));
  const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);
  return el("div", "chart", el("span", "dim", label), svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
    ...[[top, most], [bottom, 0]].flatMap(([y, value]) => [svg("path", { class: "rule", d: `M${left} ${y}H${width}` }), text(left - 5, y + 3, "end", value + unit)]),
    ...[...bars].map(([i, value]) => {
      const tall = Math.max(1.5, (bottom - top) * value / most);
      return svg("rect", { class: value >= threshold ? "bad" : "local", x: left + i * step, y: bottom - tall, width: step * 0.85, height: tall },
        svg("title", {}, `${clock(start + i * each * windowMs)}: ${value.toFixed(1)}${unit}`));
    }),
    slots && text(left, height - 4, "start", clock(start)),
    slots && text(width, height - 4, "end", clock(start + count * each * windowMs))));
}
