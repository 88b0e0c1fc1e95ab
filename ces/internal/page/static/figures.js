// The row of figures at the top.

import { $, el, fill, number } from "./dom.js";

let last, rate = null; // the reading that the next rate is measured from

function figure(label, value, note, gauge) {
  return el("div", "card figure", el("span", "dim", label), el("strong", "", value), el("span", "dim", note), gauge);
}

function table(label, { size, limit }) {
  const gauge = Object.assign(el("progress", size > 0.9 * limit ? "full" : ""), { max: limit, value: size });
  gauge.setAttribute("aria-label", `${label}, of the limit`);
  return figure(label, number(size), `of ${number(limit)}`, gauge);
}

function whereOff(interfaces) {
  const off = interfaces.filter((i) => !i.fast_path).map((i) => i.name);
  return off.length < interfaces.length ? `the fast path is off on ${off.join(", ")}` : "the fast path is off";
}

export function drawFigures({ status, tables }) {
  const drops = Object.entries(status.counters).filter(([name]) => name.startsWith("drop.")).sort((a, b) => b[1] - a[1]);
  const now = { at: performance.now(), packets: status.fast_packets + status.engine_packets };
  if (!last || now.at - last.at >= 1000) {
    rate = last && now.packets >= last.packets ? Math.round((now.packets - last.packets) * 1000 / (now.at - last.at)) : null;
    last = now;
  }
  const fast = now.packets ? `${Math.floor(100 * status.fast_packets / now.packets)}% on the fast path` : "none since the start";
  const named = (name) => tables.find((t) => t.name === name) ?? { size: 0, limit: 1 }; // a standby has none
  fill($("figures"), [
    figure("Packets a second", rate === null ? "–" : number(rate), status.fast_path ? fast : whereOff(status.interfaces)),
    figure("Dropped", number(drops.reduce((sum, [, n]) => sum + n, 0)), drops.length ? `most for ${drops[0][0].slice(5)}` : "since the start"),
    table("Flows", named("flows")),
    table("Bindings", named("bindings")),
    table("Pinholes", named("pinholes")),
    figure("Peers connected", number(status.peers.filter((p) => p.reach).length), status.peers.length ? `of ${number(status.peers.length)}` : "the site has none"),
  ]);
}
