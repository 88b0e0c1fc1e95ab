// Says what each tag on the screen means. A phone cannot hover, so it is a list.

import { $, el, fill, keyed } from "./dom.js";

const meanings = new Map(Object.entries({
  "local": "between hosts of this site, or a host of this site",
  "hairpin": "between two hosts of this site, by way of its public address",
  "peer-out": "opened by a host here, to a host of another site",
  "peer-in": "opened by a host of another site, to a host here",
  "public-out": "opened by a host here, to the Internet",
  "public-in": "opened from the Internet, to a host here",
  "transit-out": "opened by a peer to the Internet, by way of this gateway",
  "transit-in": "opened from the Internet to a peer, by way of this gateway",
  "peer": "another site that this one has a tunnel to, or a host there",
  "subnet": "an address in a peer's network that is mapped here",
  "foreign": "a private address that an outsider has named in a message",
  "isolated": "its hosts cannot reach each other without a rule",
  "down": "it carries no traffic",
  "stalled": "the two gateways talk, but their hosts' packets do not pass",
  "not connected": "there is no connection to that site just now",
  "after hang-up": "a call's last packets, which came once it had ended; nothing is wrong",
  "late answer": "it looks like an answer to the gateway itself, which had stopped waiting; nothing needs doing",
  "setting up": "the call has not been answered yet",
  "talking": "the call has been answered",
  "on hold": "one party has paused the audio",
  "ended": "the call was answered, and is over",
  "busy": "the callee was busy",
  "declined": "the callee turned the call down",
  "cancelled": "the caller gave up before an answer",
  "no answer": "nobody answered",
  "unknown number": "the server does not know the callee",
  "failed": "the call could not be set up",
  "incomplete": "this gateway did not see how the call began, or what came of it",
  "one-way audio": "only one party's audio reaches this gateway",
  // The other causes in a call's diagnosis.
  "no response": "the call's INVITE got no response",
  "unreachable": "the network turned the INVITE or the audio away",
  "authentication": "the server did not accept the caller's credentials",
  "no common codec": "the parties share no audio format",
  "refused": "a server or the callee answered with an error",
  "missing ack": "the caller's confirmation of the answer did not arrive",
  "session timer": "the call was not refreshed in time, or the parties disagree on how often",
  "private address": "a party asked for its audio at an address that the other cannot reach",
  "wrong port": "audio went to the right host, but to a port that it had not asked for",
  "no audio": "the call was answered, but no audio came either way",
  "not received": "audio passes this gateway, but its receiver reports that none arrives",
  "media stopped": "the audio stopped while the call went on",
  "loss before": "audio was lost between its sender and this gateway",
  "loss after": "audio was lost between this gateway and its receiver",
  "late packets": "audio came too unevenly to be played",
  "long delay": "the round trip takes half a second or more",
  "low mos": "the estimated quality is poor, with no one cause",
}));

export function drawLegend() {
  const shown = new Set([...document.querySelectorAll("main .tag")].filter((t) => t.offsetParent).map((t) => t.textContent));
  fill($("legend"), [...meanings].filter(([name]) => shown.has(name)).map(([name, meaning]) => keyed(name, el("div", "", el("dt", "", name), el("dd", "", meaning)))));
}
