// Plays again what was said in a recorded group, and what the user's box has taken.

import { byId, dialogOf, element, setText } from "./dom.js";

/**
 * @typedef {import("./radio.js").Radio} Radio
 * @typedef {{id?: string, file?: string, talker: string, talker_name: ?string, time: string, seconds?: ?number, text?: ?string,
 *   file_name?: ?string, media_type?: string, subject?: ?string, has_content?: boolean}} Kept
 */

const [list, note, dialog, player] = [byId("history-list"), byId("history-note"), dialogOf("history"), new Audio()];
/** Counts what is asked of the server, so that only the answer to the last request is used. */
let turn = 0;
let [wasUrgent, wasLive] = [false, false];

/** @type {(radio: Radio, path: string, method?: string) => Promise<Response>} */
async function ask(radio, path, method = "GET") {
  const response = await fetch(`api/v1/${path}`, { method, headers: { Authorization: `Bearer ${radio.account.token}` } }).catch(() => null);
  if (response?.ok) return response;
  throw new Error(response?.status === 404 ? "That is no longer kept." : "The server cannot be reached.");
}

function stop() {
  turn++;
  player.pause();
  for (const button of list.querySelectorAll(".plays")) setText(/** @type {HTMLElement} */ (button), "Play");
}

/** @type {(text: string, className: string, work: (button: HTMLElement) => Promise<unknown>) => HTMLElement} */
function control(text, className, work) {
  const button = element("button", className, new Text(text));
  button.onclick = () => (setText(note, ""), work(button).catch((error) => (stop(), setText(note, error.message))));
  return button;
}

/** @type {(radio: Radio, path: string, button: HTMLElement) => Promise<void>} */
async function toggle(radio, path, button) {
  const wasPlaying = button.textContent === "Stop";
  stop();
  if (wasPlaying) return;
  setText(button, "Stop");
  const [ownTurn, sound] = [turn, await (await ask(radio, path)).blob()];
  if (ownTurn !== turn) return;
  URL.revokeObjectURL(player.src);
  player.src = URL.createObjectURL(sound);
  await player.play().catch((error) => error.name === "AbortError" || Promise.reject(new Error("This browser cannot play that recording.")));
}

/** @type {(radio: Radio, kept: Kept) => HTMLElement} */
function row(radio, { id, file, talker, talker_name, time, seconds, text, file_name, media_type, subject, has_content }) {
  const path = file ? `box/${encodeURIComponent(file)}` : `history/${id}`;
  const name = talker_name ?? (talker.endsWith(".invalid") ? "Anonymous" : talker.replace(/^sip:|@.*/g, ""));
  const when = new Date(time).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });
  const words = file ? subject : seconds ? null : (text ?? file_name ?? media_type);
  const about = element("div", "", element("bdi", "name", new Text(name)), element("p", "hint", new Text(seconds ? `${when} · ${seconds.toFixed(1)} s` : when)));
  if (words) about.append(element("p", "", new Text(words)));
  const node = element("li", "", about);
  if (file || seconds) node.append(control("Play", "plays", (button) => toggle(radio, path, button)));
  const save = async () => {
    const href = URL.createObjectURL(await (await ask(radio, path)).blob());
    Object.assign(element("a"), { href, download: file_name ?? "file" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  };
  if (has_content && seconds === null && text === null) node.append(control("Save", "", save));
  if (file) node.append(control("Delete", "", async () => (stop(), await ask(radio, path, "DELETE"), node.remove())));
  return node;
}

/** @type {(radio: Radio, title: string, path: string) => Promise<void>} */
async function open(radio, title, path) {
  const ownTurn = ++turn;
  setText(byId("history-title"), title);
  setText(note, "Loading…");
  list.replaceChildren();
  dialog.showModal();
  try {
    /** @type {Kept[]} */
    const entries = await (await ask(radio, path)).json();
    if (ownTurn !== turn) return;
    list.replaceChildren(...entries.map((kept) => row(radio, kept)));
    setText(note, entries.length > 0 ? "" : "There is nothing yet.");
  } catch (error) {
    setText(note, /** @type {Error} */ (error).message);
  }
}

/** @type {(radio: Radio, selected: ?import("./radio.js").Channel, isUrgent: boolean) => void} */
export function showHistory(radio, selected, isUrgent) {
  const [replay, box, group] = [byId("replay"), byId("open-box"), selected?.group];
  [replay.hidden, box.hidden] = [!group?.recorded, !radio.hasBox];
  replay.onclick = () => group && open(radio, `Recently in ${group.name}`, `history?${new URLSearchParams({ group: group.address })}`);
  box.onclick = () => open(radio, "Your box", "box");
  // What happens now comes first: a recording must neither cover it nor be sent with it.
  if (isUrgent && !wasUrgent) dialog.close();
  const isLive = radio.isHeld || [...radio.calls.values()].some((call) => call.floor.talker);
  if (isLive && !wasLive && !player.paused) stop();
  [wasUrgent, wasLive] = [isUrgent, isLive];
}

player.onended = dialog.onclose = stop;
