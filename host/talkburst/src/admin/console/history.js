// The tabs of what is kept: the history of recorded groups, and the messages that the box has taken.

import { download, get, request } from "./api.js";
import { actions, button, changing, dayAndClock, element, empty, heading, person, table } from "./dom.js";

/**
 * @import { Kept, Recording } from "./api.js"
 * @import { Child } from "./dom.js"
 * @import { Tab } from "./console.js"
 */

const PAGE = 100;
/** @type {Record<string, string>} */
const EXTENSIONS = { "audio/wav": "wav", "audio/ogg": "opus", "audio/amr": "amr", "audio/amr-wb": "awb" };

const player = /** @type {HTMLAudioElement} */ (document.querySelector("#player audio"));

/** The sound is fetched here because an audio element cannot send the token. @type {(route: string[], title: string) => Promise<void>} */
async function play(route, title) {
  const sound = await (await request("GET", route)).blob();
  URL.revokeObjectURL(player.src);
  player.src = URL.createObjectURL(sound);
  Object.assign(player.previousElementSibling ?? {}, { textContent: title });
  player.parentElement?.removeAttribute("hidden");
  await player.play().catch(() => {});
}

/** @type {(route: string[], file: ?string, title: string) => HTMLElement} */
function controls(route, file, title) {
  return actions(
    !!file && !!title && /\.(wav|opus)$/.test(file) && button("Play", () => play(route, title)),
    !!file && button("Download", () => download(route, file)),
    changing(button("Delete", () => request("DELETE", route), "Delete this for good?")),
  );
}

/** @type {(kept: Kept) => Child[]} */
function keptRow({ id, group, group_name, talker, talker_name, time, seconds, media_type, text, file_name, has_content }) {
  const file = seconds !== null ? `${id}.${EXTENSIONS[media_type]}` : has_content && text === null ? (file_name ?? id) : null;
  const what = seconds !== null ? `${seconds.toFixed(1)} s of talk` : (text ?? `${file_name ?? media_type}${has_content ? "" : " (too large to keep)"}`);
  return [
    person(talker, talker_name),
    element("span", "whole", dayAndClock(time)),
    Object.assign(element("a", "", person(group, group_name)), { href: `#history/${encodeURIComponent(group)}` }),
    element("bdi", text === null ? "muted" : "text", what),
    controls(["history", id], file, seconds === null ? "" : `${talker_name ?? talker}, ${dayAndClock(time)}`),
  ];
}

/** @type {(entries: Kept[], group: string, before: string) => HTMLElement} */
function historyView(entries, group, before) {
  /** @type {(text: string, group: string, before?: string) => HTMLElement} */
  const link = (text, group, before = "") => Object.assign(element("a", "", text), { href: `#history/${encodeURIComponent(group)}/${before}` });
  const day = Object.assign(element("input"), { type: "date", ariaLabel: "Go to the end of a day" });
  const [, year, month, date, hour] = before.match(/^(\d{4})(\d\d)(\d\d)T(\d\d)/) ?? [];
  if (year) day.value = new Date(`${year}-${month}-${date}T${hour}:00Z`).toLocaleDateString("sv");
  day.onchange = () => {
    const end = new Date(`${day.value}T23:59:59.999`);
    if (end.getFullYear() >= 2000) link("", group, end.toISOString().replace(/[-:.Z]/g, "")).click();
  };
  const deleteAll = button("Delete all", () => request("DELETE", ["history"], { query: { group } }), `Delete the whole history of ${group} for good?`);
  const none = "Nothing is found. Only a group with recording switched on has a history.";
  return element(
    "div",
    "",
    heading(group ? `History of ${group.replace(/^sip:/, "")}` : "History", !!group && link("All groups", ""), day, !!group && changing(deleteAll)),
    entries.length > 0 ? table(["From", "Time", "Group", "What", ""], entries.map(keptRow)) : empty(none),
    element("div", "pages", actions(!!before && link("Newest", group), entries.length === PAGE && link("Older", group, entries[PAGE - 1].id))),
  );
}

/** @type {Tab} */
export const historyTab = async ({ search, chosen, position }) => [
  { data: [await get(["history"], { find: search, group: chosen ?? "", before: position ?? "", limit: PAGE }), chosen ?? "", position ?? ""], draw: historyView },
];

/** @type {(recordings: Recording[]) => HTMLElement} */
function recordingsView(recordings) {
  const rows = recordings.map(({ time, user, talker, group, subject, file }) => [
    person(talker),
    element("span", "whole", dayAndClock(time)),
    person(user),
    group && person(group),
    subject,
    controls(["recordings", file], file, `${talker}, ${dayAndClock(time)}`),
  ]);
  const list = rows.length > 0 ? table(["From", "Time", "For", "Group", "Subject", ""], rows) : empty("The box has recorded nothing.");
  return element("div", "", heading("Messages that the box has taken"), list);
}

/** @type {Tab} */
export const recordingsTab = async ({ search }) => [{ data: [await get(["recordings"], { search })], draw: recordingsView }];

document.querySelector("#player button")?.addEventListener("click", () => {
  player.pause();
  player.parentElement?.setAttribute("hidden", "");
});
