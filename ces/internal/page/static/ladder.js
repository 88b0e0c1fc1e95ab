// A line down from each host, and an arrow across for each SIP message.

import { svg } from "./dom.js";

const [margin, lane, head, row] = [130, 170, 30, 30];

const clip = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

const kind = ({ label }) => (/^[4-6]\d\d/.test(label) ? "bad" : /^2\d\d/.test(label) ? "public" : /^\d/.test(label) ? "" : "local");

export function drawLadder(messages) {
  const hosts = [...new Set(messages.flatMap((m) => [m.sender, m.receiver]))];
  const x = (host) => margin + lane * hosts.indexOf(host);
  const [width, height] = [margin + lane * (hosts.length - 0.5), head + row * (messages.length + 0.5)];
  const start = Date.parse(messages[0].time);
  const arrow = (m, i) => {
    const [from, to, y] = [x(m.sender), x(m.receiver), head + row * (i + 0.8)], back = to > from ? -7 : 7;
    const words = [m.label, m.repeats && `×${m.repeats + 1}`, m.note && `(${m.note})`].filter(Boolean).join(" ");
    return svg("g", { class: kind(m) },
      svg("title", {}, `${m.src} → ${m.dst}: ${words}`),
      svg("text", { class: "time", x: 0, y: y + 3 }, `${((Date.parse(m.time) - start) / 1000).toFixed(3)} s`),
      svg("path", { d: `M${from} ${y}H${to}m${back} -4L${to} ${y}l${back} 4` }),
      svg("text", { x: (from + to) / 2, y: y - 5, "text-anchor": "middle" }, clip(words, Math.max(Math.abs(to - from), lane) / 6.3)));
  };
  return svg("svg", { class: "ladder", width, height, role: "img", "aria-label": "The call's SIP messages" },
    ...hosts.flatMap((host) => [
      svg("text", { class: "host", x: x(host), y: 14, "text-anchor": "middle" }, clip(host, 24), svg("title", {}, host)),
      svg("path", { class: "rule", d: `M${x(host)} ${head - 8}V${height}` }),
    ]),
    ...messages.map(arrow));
}
