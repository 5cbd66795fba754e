// The tab of live sessions, with charts of the last hour.

import { get, request } from "./api.js";
import { chosenFile, field, input, openDialog } from "./dialog.js";
import { actions, badge, button, changing, clock, duration, element, empty, person } from "./dom.js";

/** @import { Minute, Participant, Session } from "./api.js" */

/** Of a session's participants. The talker is always among them. */
const LISTED = 100;

/** @type {(title: string, minutes: Minute[], key: "calls" | "talk_seconds" | "plugin_seconds", inWords: (value: number) => string) => HTMLElement} */
function chart(title, minutes, key, inWords) {
  const values = minutes.map((minute) => minute[key]);
  const [most, total] = [Math.max(...values), values.reduce((sum, value) => sum + value, 0)];
  const columns = minutes.map((minute) => {
    const column = Object.assign(element("i"), { title: `${clock(minute.time).slice(0, 5)}: ${inWords(minute[key])}` });
    column.style.height = `${most > 0 ? (100 * minute[key]) / most : 0}%`;
    return column;
  });
  const plot = Object.assign(element("div", "plot", columns), { role: "img", ariaLabel: `${title}: at most ${inWords(most)} in a minute` });
  return element("figure", "card chart", element("figcaption", "", element("b", "", inWords(total)), element("span", "muted", `${title}, last hour`)), plot);
}

/** @type {(minutes: Minute[]) => HTMLElement} */
function charts(minutes) {
  const time = (/** @type {number} */ seconds) => (seconds === 0 ? "0 s" : seconds < 120 ? duration(seconds) : `${(seconds / 60).toFixed(0)} min`);
  return element(
    "div",
    "charts",
    chart("Calls", minutes, "calls", (calls) => calls.toLocaleString()),
    chart("Talk", minutes, "talk_seconds", time),
    chart("Plugin time", minutes, "plugin_seconds", time),
  );
}

/** @type {(session: Session) => void} */
function announce({ id, name, target }) {
  const [picker, cutsIn] = [input("file", { type: "file", accept: ".wav" }), input("cut_in", { type: "checkbox" })];
  const play = () => request("POST", ["sessions", id, "announcements"], { body: chosenFile(picker), query: { cut_in: cutsIn.checked } });
  openDialog(`Announce to ${name ?? target}`, [field("WAV file", picker, "It may last a minute."), field("Cut in on whoever is talking", cutsIn)], { Play: play });
}

/** @type {(session: Session, participant: Participant) => HTMLElement} */
function participantRow({ id, talker }, { address, name, role, raised_crisis, joined, anonymous }) {
  const badges = [
    address === talker && badge("talking", "good"),
    raised_crisis && badge("raised the crisis", "bad"),
    ["dispatcher", "crisis-entity"].includes(role) && badge(role.replace("-", " ")),
    !joined && badge("ringing", "warn"),
    anonymous && badge("anonymous"),
  ];
  return element(
    "li",
    address === talker ? "talking" : "",
    element("span", "bars", element("i"), element("i"), element("i")),
    element("div", "who", person(address, name), badges),
    changing(button("Expel", () => request("DELETE", ["sessions", id, "participants", address]), `Expel ${address}?`)),
  );
}

/** @type {(session: Session) => HTMLElement} */
function card(session) {
  const { id, kind, target, name, started, crisis, recorded, talker, participants } = session;
  const listed = participants.filter(({ address, raised_crisis }, position) => position < LISTED || address === talker || raised_crisis);
  const revoke = Object.assign(button("Revoke the floor", () => request("DELETE", ["sessions", id, "floor"])), { disabled: !talker });
  const end = button("End", () => request("DELETE", ["sessions", id]), `End the session of ${name ?? target}?`);
  const floor = !talker ? " · the floor is free" : talker === target ? " · an announcement is playing" : "";
  const more = participants.length > listed.length && element("li", "muted", `and ${participants.length - listed.length} more`);
  return element(
    "section",
    crisis ? "card session crisis" : "card session",
    element("h2", "", person(target, name), crisis && badge("crisis", "bad"), recorded && badge("recorded", "warn")),
    element("p", "muted", `${kind} · since ${clock(started)}${floor}`),
    element("ul", "", listed.map((one) => participantRow(session, one)), more),
    changing(actions(revoke, button("Announce", () => announce(session)), end)),
  );
}

/** @type {(sessions: Session[]) => HTMLElement} */
const cards = (sessions) => (sessions.length > 0 ? element("div", "grid", sessions.map(card)) : empty("No session is up."));

/** @type {import("./console.js").Tab} */
export const sessionsTab = async ({ search }) => [
  { data: [await get(["activity"])], draw: charts },
  { data: [await get(["sessions"], { search })], draw: cards },
];
