// One call: its facts, each stream's way and history, and its ladder diagram.

import { drawChart } from "./chart.js";
import { button, el, number, tag, two } from "./dom.js";
import { drawLadder } from "./ladder.js";

// Where a figure starts to be heard.
const audible = { loss: 1, jitter: 30, rtt: 300 };

export const millis = (ms) => (ms === undefined ? "–" : `${ms.toFixed(1)} ms`);
export const percent = (share) => (share === undefined ? "–" : `${share.toFixed(1)}%`);
export const estimate = (mos) => mos?.toFixed(1) ?? "–";
export const length = (c) => (c.answered ? `${Math.floor(c.duration_s / 60)}:${String(Math.floor(c.duration_s % 60)).padStart(2, "0")}` : "");
export const loss = (share) => (share >= audible.loss ? tag(percent(share), "bad") : percent(share));
export const party = (p) => two(p.uri || "–", p.name);

export function stateTags(c) {
  const state = c.state === "ended" && !c.answered && !c.resumed ? c.category : c.state;
  return el("span", "tags",
    tag(state.replace("_", " "), c.state !== "ended" ? "public" : state === "failed" ? "bad" : ""),
    c.one_way_audio && tag("one-way audio", "bad"),
    ...[...new Set((c.diagnosis ?? []).map((f) => f.cause))].filter((cause) => cause !== "one_way_audio").map((cause) => tag(cause.replaceAll("_", " "), "bad")));
}

const moment = (date) => `${date.toLocaleDateString("en-CA")} ${date.toLocaleTimeString("en-GB")}`;
const fact = (label, value, note) => el("div", "two", el("span", "dim", label), el("span", "", value || "–"), note && el("span", "dim", note));

function facts(c) {
  const q = c.quality ?? {};
  return el("div", "facts",
    fact("From", c.caller.uri, [c.caller.name, c.caller.agent].filter(Boolean).join(" · ")),
    fact("To", c.callee.uri, [c.callee.name, c.callee.agent].filter(Boolean).join(" · ")),
    fact("Began", c.invited ? moment(new Date(c.invited)) : c.resumed && "before a restart", c.post_dial_delay_ms && `${millis(c.post_dial_delay_ms)} post-dial delay`),
    fact("Length", length(c), c.end_reason && `ended by ${c.end_reason}`),
    fact("Loss", loss(q.loss_percent), q.lost_in && `most: ${q.lost_in}`),
    fact("MOS, estimated", estimate(q.mos_estimate)));
}

function segment(s) {
  const bad = s.loss_percent >= audible.loss || s.rtt_ms >= audible.rtt;
  return el("div", `segment ${bad ? "bad" : s.lost === undefined ? "" : "public"}`,
    el("b", "", s.where),
    el("span", "", s.lost === undefined ? "loss not known" : `${percent(s.loss_percent)} lost (${number(s.lost)})`),
    el("span", "dim", `round trip ${millis(s.rtt_ms)}`),
    el("span", "dim", `jitter after it ${millis(s.jitter_ms)}`));
}

function stream(s) {
  const windows = s.windows ?? [];
  return el("div", "stream",
    el("div", "title", el("h2", "", `${s.sender} → ${s.receiver}`), tag(s.codec),
      el("span", "dim note", `${number(s.packets)} packets · ${Math.round(s.kbps)} kb/s`)),
    el("div", "way", ...s.segments.map(segment)),
    el("div", "charts",
      drawChart("Loss, end to end", "%", audible.loss, windows, (w) => Math.min(w.loss_percent + w.onward_loss_percent, 100)),
      drawChart("Jitter at this gateway", " ms", audible.jitter, windows, (w) => w.jitter_ms)));
}

export function drawCall(c, back) {
  return [
    el("div", "title", button("back", back, "← All calls"), el("h2", "", `Call ${c.number}`), stateTags(c), el("span", "dim note", c.media_only ? "SIP over TLS: only its media was seen" : c.call_id)),
    facts(c),
    c.aggregate !== c.number && el("p", "dim", `This is a further leg of call ${c.aggregate}.`),
    ...(c.diagnosis ?? []).map((f) => el("p", "warning bad", el("b", "", f.text), ` ${f.evidence} ${f.advice}`)),
    c.one_way_audio && c.media_only && el("p", "warning bad", `No audio from the ${c.silent} reaches this gateway.`),
    el("div", "halves",
      el("div", "column", ...c.streams.map(stream), !c.streams.length && el("p", "dim", "No RTP of this call has crossed this gateway.")),
      c.messages && el("div", "scroll", drawLadder(c.messages), c.messages_omitted && el("p", "dim", `${c.messages_omitted} messages from the middle are left out.`))),
  ].filter(Boolean);
}
