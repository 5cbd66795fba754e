// What each tab shows.

import { request } from "./api.js";
import { act, badge, button, clock, duration, element, empty, person, table } from "./dom.js";
import { outcome, said } from "./ladder.js";

/** @import { Call, Decision, Plugin, Recording, Session } from "./api.js" */

/** @type {(id: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function callLink(id, className, ...children) {
  return Object.assign(element("a", className, children), { href: `#calls/${encodeURIComponent(id)}` });
}

/** @type {(session: Session) => HTMLElement} */
function sessionCard({ id, kind, target, started, crisis, talker, participants }) {
  const rows = participants.map(({ address, joined, anonymous }) =>
    element(
      "li",
      address === talker ? "talking" : "",
      element("span", "bars", element("i"), element("i"), element("i")),
      person(address),
      address === talker && badge("talking", "good"),
      !joined && badge("ringing", "warn"),
      anonymous && badge("anonymous"),
      button("Expel", `Expel ${address}?`, () => request("DELETE", ["sessions", id, "participants", address])),
    ),
  );
  const end = button("End", `End the session of ${target}?`, () => request("DELETE", ["sessions", id]));
  return element(
    "section",
    crisis ? "card session crisis" : "card session",
    element("h2", "", person(target), crisis && badge("crisis", "bad"), end),
    element("p", "muted", `${kind} · since ${clock(started)}${talker ? "" : " · the floor is free"}`),
    element("ul", "", rows),
  );
}

/** @type {(sessions: Session[]) => HTMLElement} */
export function sessionsView(sessions) {
  return sessions.length > 0 ? element("div", "grid", sessions.map(sessionCard)) : empty("No session is up.");
}

/** @type {(calls: Call[], chosen: ?string) => HTMLElement} */
export function callsView(calls, chosen) {
  const rows = calls.map((call) =>
    callLink(
      call.id,
      call.id === chosen ? "chosen" : "",
      element("span", "route", person(call.caller), " → ", person(call.target)),
      outcome(call),
      element("time", "", clock(call.time)),
    ),
  );
  return rows.length > 0 ? element("nav", "card flush calls", rows) : empty("No recent call.");
}

/** @type {(plugin: Plugin) => HTMLElement} */
function modeChoice({ name, mode, percent }) {
  const canary = `canary ${percent ?? 5}%`;
  const options = ["enforce", "shadow", "canary"].map(
    (one) => new Option(one === "canary" ? canary : one, one, false, one === mode),
  );
  const choice = Object.assign(element("select", "", options), { ariaLabel: `Mode of ${name}` });
  const body = () => JSON.stringify({ mode: choice.value, percent: percent ?? 5 });
  choice.onchange = () => act(() => request("PUT", ["plugins", name, "mode"], { body: body() }));
  return choice;
}

/** @type {(plugin: Plugin) => (Node | string | false)[]} */
function pluginRow(plugin) {
  const { name, state, sha256, previous, last_error, hooks, decisions, failures, disagreements } = plugin;
  const rollBack = () => request("POST", ["plugins", name, "rollback"]);
  return [
    element(
      "div",
      "",
      element("b", "", name),
      element("div", "muted", name === "stock" ? "every hook, last" : hooks.join(", ")),
      last_error && element("div", "bad", last_error),
      plugin.refusing && element("div", "bad", "It fails closed, so calls are being refused."),
      plugin.failed_on && element("div", "muted question", `Asked: ${JSON.stringify(plugin.failed_on.question).slice(0, 600)}`),
      plugin.skipped > 0 && element("div", "muted", `Fell behind, and skipped ${plugin.skipped.toLocaleString()} questions.`),
    ),
    badge(state, state === "serving" ? "good" : "bad"),
    name !== "stock" && modeChoice(plugin),
    element("code", "", sha256?.slice(0, 12) || "–"),
    decisions.toLocaleString(),
    decisions > 0 ? duration(plugin.nanoseconds / decisions / 1e9) : "–",
    failures > 0 ? badge(failures.toLocaleString(), "bad") : "0",
    disagreements > 0 ? badge(disagreements.toLocaleString(), "warn") : "0",
    previous !== null && button("Roll back", `Put ${name} back to ${previous.slice(0, 12)}?`, rollBack),
  ];
}

/** @type {(plugins: Plugin[], disagreements: Decision[]) => HTMLElement} */
export function pluginsView(plugins, disagreements) {
  const rows = disagreements.map(({ time, call, hook, target, steps }) => [
    callLink(call, "", clock(time)),
    hook,
    person(target),
    steps.slice(-1).map(said)[0],
    element("div", "", steps.filter((step) => step.disagrees).map(said)),
  ]);
  const headings = ["Plugin", "State", "Mode", "Version", "Decisions", "Mean time", "Failures", "Disagreements", ""];
  return element(
    "div",
    "",
    table(headings, plugins.map(pluginRow)),
    element("h2", "", "Where a shadow plugin would have decided otherwise"),
    rows.length > 0 ? table(["Call", "Hook", "For", "Decided", "Would have been"], rows) : empty("Nowhere so far."),
  );
}

/** The audio is fetched here because an audio element cannot send the token. @type {(file: string) => HTMLElement} */
function player(file) {
  const playable = file.endsWith(".wav") || file.endsWith(".opus");
  const start = button(playable ? "Play" : "Download", null, async () => {
    const address = URL.createObjectURL(await (await request("GET", ["recordings", file])).blob());
    if (playable) start.replaceWith(Object.assign(new Audio(address), { controls: true, autoplay: true }));
    else Object.assign(element("a"), { href: address, download: file }).click();
  });
  return start;
}

/** @type {(recordings: Recording[]) => HTMLElement} */
export function recordingsView(recordings) {
  const rows = recordings.map(({ time, user, talker, group, subject, file }) => [
    `${new Date(time).toLocaleDateString()} ${clock(time)}`,
    person(user),
    person(talker),
    group && person(group),
    subject,
    player(file),
  ]);
  const headings = ["Time", "For", "From", "Group", "Subject", ""];
  return rows.length > 0 ? table(headings, rows) : empty("The box has recorded nothing.");
}
