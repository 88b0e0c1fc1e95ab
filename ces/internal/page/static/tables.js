// Each table is a route under api/, and a function for each of its columns.

import * as call from "./call.js";
import { peerState, peerWay } from "./diagram.js";
import { $, bytes, el, fill, keyed, number, span, tag, two, whole } from "./dom.js";

const mono = (text) => el("span", "mono", text);
const party = (name, address) => two(name || "–", address && mono(address.replace(/:0$/, "")));
const pathKind = (path) => path.startsWith("transit") ? "public" : ["peer", "public"].find((kind) => path.startsWith(kind)) ?? "local";
const volume = (t) => two(`↓ ${bytes(t.received_bytes)}`, `↑ ${bytes(t.sent_bytes)}`);
const uncounted = () => two("not counted", "native IPv6");
const excuse = (r) => (r.after_call && "after hang-up") || (r.late_answer && "late answer");
const reason = (r) => (excuse(r) ? two(tag(excuse(r)), r.reason) : el("div", "",
  two(tag(r.reason, "bad"), r.why), r.remedy && el("p", "remedy", r.remedy), r.remedy_config && el("pre", "", r.remedy_config)));

export const tables = {
  flows: {
    title: "Flows",
    order: "newest",
    key: (f) => [f.proto, f.from, f.sent.src, f.sent.dst],
    columns: {
      "Path": (f) => tag(f.path, pathKind(f.path)),
      "Protocol": (f) => (f.alg ? `${f.proto} · ${f.alg}` : f.proto),
      "From": (f) => party(f.from, f.sent.src),
      "To": (f) => party(f.to, f.sent.dst),
      "Delivered as": (f) => two(mono(f.delivered.src), mono(`→ ${f.delivered.dst}`)),
      "State": (f) => two(f.state, !f.native && `idle ${span(f.idle_seconds)}`),
      "Packets": (f) => (f.native ? "–" : two(number(f.fast_packets + f.engine_packets), `${number(f.fast_packets)} fast`)),
      "Bytes": (f) => (f.native ? uncounted() : volume(f)),
    },
  },
  calls: {
    title: "Calls",
    order: "newest",
    key: (c) => c.number,
    columns: {
      "Call": (c, run) => two(Object.assign(el("a", "", `Call ${c.number}`), { href: `#${new URLSearchParams({ table: "calls", call: c.number, run })}` }), c.invited && new Date(c.invited).toLocaleTimeString("en-GB")),
      "From": (c) => call.party(c.caller),
      "To": (c) => call.party(c.callee),
      "State": (c) => two(call.stateTags(c), call.length(c)),
      "Loss": (c) => two(call.loss(c.quality?.loss_percent), c.quality?.lost_in),
      "Jitter": (c) => whole(call.millis(c.quality?.jitter_ms)),
      "Round trip": (c) => whole(call.millis(c.quality?.rtt_ms)),
      "MOS, estimated": (c) => call.estimate(c.quality?.mos_estimate),
    },
  },
  refusals: {
    title: "Recent refusals",
    order: "latest",
    key: (r) => [r.reason, r.proto, r.from, r.to, r.sent?.dst],
    columns: {
      "Last": (r) => two(new Date(r.time).toLocaleTimeString("en-GB"), new Date(r.time).toLocaleDateString("en-CA")),
      "What": (r) => two(r.proto === "dns" ? "lookup" : r.alg ? `${r.alg} message` : `${r.proto ?? ""} packet`, r.interface),
      "From": (r) => party(r.from, r.sent?.src),
      "To": (r) => party(r.to, r.sent?.dst),
      "Reason": reason,
      "Times": (r) => number(r.count),
    },
  },
  bindings: {
    title: "Bindings",
    order: "first",
    key: (b) => b.proxy,
    columns: {
      "Proxy address": (b) => b.proxy6 ? two(mono(b.proxy), mono(b.proxy6)) : mono(b.proxy),
      "Means": (b) => b.name,
      "Kind": (b) => tag(b.kind, b.kind),
      "In use": (b) => (b.pinned ? "yes" : "no"),
    },
  },
  hosts: {
    title: "Hosts",
    order: "first",
    key: (h) => h.id,
    columns: {
      "Name": (h) => h.name,
      "ID": (h) => mono(h.id),
      "Realm": (h) => h.realm,
      "Address": (h) => h.addresses6 ? el("div", "", ...hostAddresses(h).map((a) => el("div", "", mono(a)))) : mono(h.address || "away"),
      "Public address": (h) => mono(h.public_address ?? "–"),
      "In the config": (h) => (h.configured ? "yes" : "no"),
      "Flows": (h) => number(h.flows),
      "Bytes": volume,
    },
  },
  peers: {
    title: "Peers",
    order: "first",
    key: (p) => p.zone,
    columns: {
      "Site": (p) => p.zone,
      "State": (p) => tag(peerState(p), p.reach ? "peer" : p.obstacle || p.cause ? "bad" : ""),
      "Path": peerWay,
      "Sessions": (p) => number(p.sessions),
      "Bytes": volume,
    },
  },
};

const hostAddresses = (h) => [h.address, ...h.addresses6].filter(Boolean);

export function drawTable(name, { rows, matches }, text, run) {
  const { columns, order, key } = tables[name];
  fill($("head"), [el("tr", "", ...Object.keys(columns).map((heading) => el("th", "", heading)))]);
  fill($("rows"), rows.map((row) => keyed(`${name} ${key(row)}`, el("tr", "", ...Object.values(columns).map((cell) => el("td", "", cell(row, run)))))));
  $("count").textContent =
    matches > rows.length ? `The ${order} ${rows.length} of ${number(matches)}. Search to narrow them down.`
      : matches ? `${number(matches)} ${text ? "found" : "in all"}`
        : text ? `No ${name} match “${text}”.` : `There are no ${name}.`;
}
