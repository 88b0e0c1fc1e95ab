// Realms on the left, the Internet and peers on the right, and a wire from each
// to the gateway. The browser lays out the cards, and the wires follow them.

import { $, button, count, el, fill, keyed, number, svg, whole } from "./dom.js";

const addresses = (link) => [...(link.addresses ?? []), ...(link.prefixes6 ?? [])].join(", ") || "no address";

// A peer that no one has called is down, and not broken.
function card(kind, state, load, ...children) {
  const node = el("div", `card node ${kind} ${state}`, ...children);
  node.dataset.load = load;
  return node;
}

function title(name, note, ...tags) {
  return el("div", "title", el("h2", "", name), ...tags.filter(Boolean).map((t) => el("span", "tag", t)), el("span", "dim note", note));
}

function hostChip(host, zone, show, searched) {
  const chip = button(host.flows ? "chip busy" : "chip", () => show("flows", host.name),
    el("b", "", host.name.slice(0, -zone.length - 1)),
    el("span", "mono dim", host.address || host.addresses6?.[0] || "away"),
    host.flows > 0 && Object.assign(el("span", "badge", number(host.flows)), { title: count(host.flows, "flow") }));
  chip.setAttribute("aria-pressed", host.name === searched);
  return keyed(host.name, chip);
}

function realmCard(realm, zone, show, searched) {
  const chips = realm.hosts.rows.toSorted((a, b) => a.name.localeCompare(b.name)).map((host) => hostChip(host, zone, show, searched));
  const more = realm.hosts.matches - chips.length;
  if (more > 0) chips.push(button("chip", () => show("hosts", realm.name), `${number(more)} more`));
  return card("local", realm.up ? "up" : "down broken", realm.flows,
    title(realm.name, `${realm.interface} · ${addresses(realm)}`, realm.isolated && "isolated", !realm.up && "down"),
    el("div", "chips", ...chips, !chips.length && el("span", "dim", "No host has been seen yet.")));
}

function internetCard({ uplinks, status }) {
  const live = status.uplinks.filter((u) => u.live).length;
  const line = (u) => (u.live
    ? el("p", "dim", `${u.interface} · ${addresses(uplinks.find((link) => link.interface === u.interface) ?? u)}`)
    : el("p", "bad", `${u.interface} · down`, u.problem && `: ${u.problem}`));
  return card("public", !live ? "down broken" : live < status.uplinks.length ? "up broken" : "up", status.mappings,
    title("Internet", count(status.mappings, "mapping"), !live && "down"), ...status.uplinks.map(line));
}

const subnetLine = (s) => el("p", s.problem ? "bad" : "dim", s.problem ? `${s.as} leads nowhere: ${s.problem}` : `${s.near} is ${s.far} in ${s.realm}`);

export const peerState = (peer) => (peer.reach ? "peer" : peer.connected ? "stalled" : "not connected");

export function peerWay(peer) {
  const reach = { direct: "direct", tcp: "over TCP", relayed: `relayed by ${peer.via}` }[peer.reach];
  if (!reach) return peer.obstacle || peer.cause || "It is called when a host needs it.";
  const parts = [reach, peer.address, peer.rtt_ms && whole(`${peer.rtt_ms.toFixed(1)} ms`), whole(`MTU ${peer.mtu}`)].filter(Boolean);
  return el("span", "", ...parts.flatMap((part) => [" · ", part]).slice(1));
}

function peerCard(peer) {
  return card("peer", peer.reach ? "up" : peer.obstacle || peer.cause ? "down broken" : "down", peer.sessions,
    title(peer.zone, count(peer.sessions, "session"), peerState(peer)),
    el("p", "dim", peerWay(peer)),
    ...(peer.subnets ?? []).map(subnetLine));
}

export function drawDiagram(overview, show, searched) {
  const { status, realms, peers } = overview;
  const more = status.peers.length - peers.length;
  fill($("inside"), realms.map((r) => realmCard(r, status.zone, show, searched)));
  fill($("middle"), [el("div", "gateway", el("span", "", "gateway"), el("strong", "", status.zone), el("span", "", count(status.hosts, "host")))]);
  fill($("outside"), [internetCard(overview), ...peers.map((p) => keyed(p.zone, peerCard(p))), ...(more > 0 ? [button("chip", () => show("peers", ""), count(more, "more peer"))] : [])]);
  drawWires();
}

function drawWires() {
  const frame = $("diagram").getBoundingClientRect();
  const hub = $("middle").firstChild?.getBoundingClientRect();
  if (!hub) return;
  const wires = [];
  for (const [column, from, to] of [["inside", "right", "left"], ["outside", "left", "right"]]) {
    const nodes = [...$(column).querySelectorAll(".node")];
    nodes.forEach((node, i) => {
      const box = node.getBoundingClientRect(), load = Number(node.dataset.load);
      const [x1, y1] = [box[from] - frame.left, box.top + box.height / 2 - frame.top];
      const [x2, y2] = [hub[to] - frame.left, hub.top + hub.height * (i + 1) / (nodes.length + 1) - frame.top];
      wires.push(svg("path", {
        "d": `M${x1} ${y1}C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`,
        "class": [...node.classList].slice(2).join(" ") + (load ? " busy" : ""),
        "stroke-width": 1.5 + Math.log10(1 + load) * 1.2,
      }));
    });
  }
  fill($("wires"), wires);
}

new ResizeObserver(drawWires).observe($("diagram"));
