// One call: its messages between the parties, with each decision where it was made.

import { badge, clock, duration, element, empty, person } from "./dom.js";

/** @import { Call, Decision, Ladder, Message, Step } from "./api.js" */

/** @type {(call: Call) => HTMLElement} */
export function outcome({ status, outcome }) {
  const tones = /** @type {Record<string, string>} */ ({ answered: "good", refused: "bad", failed: "bad" });
  return badge(`${status} ${outcome}`, tones[outcome] ?? "warn");
}

/** @type {(step: Step) => HTMLElement} */
export function said(step) {
  return element(
    "div",
    "step",
    element("b", "", step.plugin),
    step.shadow && badge("shadow", step.disagrees ? "warn" : ""),
    element("code", step.failed ? "bad" : "", step.said),
    step.reason && element("q", "", step.reason),
  );
}

/** @type {(decision: Decision) => HTMLElement} */
function decisionNote({ hook, concerns, steps }) {
  const spoken = steps.filter((step) => step.failed || step.verdict !== null);
  const asked = element("div", "asked", `${hook} · `, person(concerns));
  return element("div", spoken.every((step) => step.plugin === "stock") ? "decision plain" : "decision", asked, spoken.map(said));
}

/** The final response with its Warning, and the last word of a plugin before it. @type {(ladder: Ladder) => ?HTMLElement} */
function why({ call, messages, decisions }) {
  if (call.status < 300) return null;
  const final = messages.findLast((message) => message.sent && message.status === call.status);
  const last = decisions.findLast((decision) => !final || decision.time <= final.time);
  const warning = final?.warning?.match(/"(.*)"/)?.[1];
  return element(
    "div",
    "why",
    element("h3", "", final?.label ?? String(call.status), warning ? ` · ${warning}` : null),
    last ? [`The last decision before it was ${last.hook}:`, last.steps.slice(-1).map(said)[0]] : "No plugin was asked.",
  );
}

/** @type {(ladder: Ladder) => HTMLElement} */
export function ladderView(ladder) {
  const { call, messages, decisions } = ladder;
  const peers = [...new Set(messages.map((message) => message.peer))];
  // The caller, then we, then everyone else. Each lifeline is in the middle of two grid columns.
  /** @type {(peer: string) => number} */
  const lane = (peer) => (peer === peers[0] ? 0 : peers.indexOf(peer) + 1);
  /** @type {(node: HTMLElement, first: number, end: number) => HTMLElement} */
  const span = (node, first, end) => ((node.style.gridColumn = `${first + 2} / ${end + 2}`), node);

  /** @type {(time: string, content: HTMLElement, detail: string) => HTMLElement} */
  const rung = (time, content, detail) => {
    const micros = (/** @type {string} */ at) => Date.parse(at) * 1e3 + Number(at.slice(23, 26));
    const after = Math.max(0, micros(time) - micros(messages[0]?.time ?? call.time)) / 1e6;
    const row = element("summary", "rung", element("time", "", `+${duration(after)}`), content);
    return element("details", "", row, element("pre", "", detail));
  };
  /** @type {(message: Message) => HTMLElement} */
  const arrow = ({ peer, sent, label, status }) => {
    const direction = sent === (lane(peer) === 0) ? "left" : "right";
    const tone = status === null ? "request" : status >= 300 && status !== 401 ? "bad" : "";
    const [from, to] = [Math.min(lane(peer), 1), Math.max(lane(peer), 1)];
    return span(element("div", `arrow ${direction} ${tone}`, element("span", "", label)), 2 * from + 1, 2 * to + 1);
  };
  const lanes = peers.length + 1;
  const rungs = [
    ...messages.map((one) => ({ time: one.time, node: rung(one.time, arrow(one), one.text) })),
    ...decisions.map((one) => ({
      time: one.time,
      node: rung(one.time, span(decisionNote(one), 1, 2 * lanes), JSON.stringify(one.question, null, 2)),
    })),
  ].sort((a, b) => (a.time < b.time ? -1 : Number(a.time > b.time)));
  const heads = peers.map((peer) => {
    const party = messages.find((message) => message.peer === peer)?.party ?? peer;
    return span(element("div", "party", person(party), element("small", "", peer)), 2 * lane(peer), 2 * lane(peer) + 2);
  });
  heads.splice(1, 0, span(element("div", "party own", "talkburst"), 2, 4));

  const diagram = element("div", "ladder", element("div", "rung", heads), rungs.map((one) => one.node));
  diagram.style.setProperty("--lanes", String(lanes));

  return element(
    "section",
    "card call",
    element("h2", "", person(call.caller), "→", person(call.target), outcome(call)),
    element("p", "muted", `${clock(call.time)} · settled in ${duration(call.setup_seconds)} · click a line for its text`),
    why(ladder),
    rungs.length > 0 ? diagram : empty("Newer traffic has pushed this call's messages out of memory."),
  );
}
