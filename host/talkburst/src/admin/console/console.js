// Keeps the page in step with the address bar and with the server.

import { NeedsToken, get } from "./api.js";
import { callsTab } from "./calls.js";
import { changesTab } from "./changes.js";
import { badge, element } from "./dom.js";
import { historyTab, recordingsTab } from "./history.js";
import { peopleTab } from "./people.js";
import { pluginsTab } from "./plugins.js";
import { sessionsTab } from "./sessions.js";
import { tablesTab } from "./tables.js";

/**
 * @import { Status } from "./api.js"
 * @typedef {{data: unknown[], draw: (...data: any[]) => HTMLElement}} Panel
 * @typedef {(place: {status: Status, search: string, chosen: ?string, position: ?string}) => Promise<Panel[]>} Tab
 */

const REFRESH_MS = 700;
/** Each tab, and after how many refreshes it is read again. A long list costs the server more. @type {Map<string, [Tab, number]>} */
const TABS = new Map([
  ["sessions", [sessionsTab, 1]],
  ["calls", [callsTab, 1]],
  ["users", [peopleTab("user"), 5]],
  ["groups", [peopleTab("group"), 5]],
  ["plugins", [pluginsTab, 1]],
  ["tables", [tablesTab, 10]],
  ["history", [historyTab, 3]],
  ["recordings", [recordingsTab, 3]],
  ["changes", [changesTab, 3]],
]);

/** @type {(selector: string) => HTMLElement} */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const [main, notice, login, crises] = [find("main"), find("#notice"), find("#login"), find("#crises")];
const [search, token] = /** @type {HTMLInputElement[]} */ ([find("#search"), find("#token")]);

/** What each panel was drawn from. @type {string[]} */
let drawn = [];
/** The address that they were drawn for. */
let place = "";
/** Why the last change failed. @type {?string} */
let failure = null;
let [turn, refreshes, typing, isPressed] = [0, 0, 0, false];

/** Draws a panel anew if it has changed, and keeps the focus and the scrolling. @type {(panel: Panel, position: number) => void} */
function show({ data, draw }, position) {
  const [source, old] = [JSON.stringify(data), main.children[position]];
  // A button that is replaced between a press and its release would lose the click, and a field what is being typed.
  if (old && (source === drawn[position] || isPressed || (old.contains(document.activeElement) && document.activeElement?.matches("input") && place === location.hash))) return;
  drawn[position] = source;
  const fresh = draw(...data);
  if (!old) return main.append(fresh);
  /** @type {(panel: Element, selector: string) => HTMLElement[]} */
  const all = (panel, selector) => /** @type {HTMLElement[]} */ ([panel, ...panel.querySelectorAll(selector)]);
  const scrolled = all(old, "ul").map((node) => node.scrollTop);
  const focused = all(old, "a, button").find((node) => node === document.activeElement);
  /** @type {(control: Element) => string} */
  const identity = (control) => `${control.textContent} ${control.closest("tr, li, section")?.querySelector(".person, b")?.textContent}`;
  old.replaceWith(fresh);
  all(fresh, "ul").forEach((node, index) => (node.scrollTop = scrolled[index] ?? 0));
  if (focused) all(fresh, "a, button").find((node) => identity(node) === identity(focused))?.focus({ preventScroll: true });
}

/** A screen reader repeats text that is set again. @type {(node: HTMLElement, text: ?string) => void} */
function announce(node, text) {
  node.hidden = !text;
  if (node.textContent !== text) node.textContent = text;
}

/** @type {(status: Status) => void} */
function showStatus({ domain, registered, sessions, ready, may_change, crises: own, nodes }) {
  const elsewhere = nodes.filter((node) => node.crises).map(({ node }) => `on the node ${node}`);
  const places = [...own.map(({ name, target }) => `in ${name ?? target}`), ...(nodes.reduce((sum, node) => sum + (node.crises ?? 0), 0) > own.length ? elsewhere : [])];
  announce(crises, places.length > 0 ? `Crisis ${places.slice(0, 5).join(", ")}${places.length > 5 ? `, and ${places.length - 5} more` : ""}` : null);
  document.title = places.length > 0 ? "CRISIS · talkburst" : "talkburst";
  document.body.classList.toggle("read-only", !may_change);
  find("#summary").replaceChildren(
    element("span", "", `${domain} · ${registered.toLocaleString()} registered · ${sessions.toLocaleString()} live`),
    may_change ? "" : badge("read-only"),
    ready ? badge("ready", "good") : badge("not ready", "bad"),
  );
}

/** @type {(text: string) => string} */
const decoded = (text) => new URLSearchParams(`=${text.replace(/[+&]/g, encodeURIComponent)}`).get("") ?? "";

/** A routine refresh may leave the tab as it is, and never overtakes one that the operator has caused. */
async function refresh(isRoutine = false) {
  const ownTurn = isRoutine ? turn : ++turn;
  const [wanted, chosen, position] = location.hash.slice(1).split("/").map(decoded);
  const name = TABS.has(wanted) ? wanted : "sessions";
  const [tab, every] = TABS.get(name) ?? [sessionsTab, 1];
  try {
    /** @type {Status} */
    const status = await get(["status"]);
    showStatus(status);
    [login.hidden, main.hidden, find("#sign-out").hidden] = [true, false, !sessionStorage.getItem("token")];
    if (isRoutine && (document.hidden || (main.dataset.tab === name && ++refreshes % every > 0))) return;
    const panels = await tab({ status, search: search.value.trim(), chosen: chosen || null, position: position || null });
    if (ownTurn !== turn) return;
    [...main.children].slice(main.dataset.tab === name ? panels.length : 0).forEach((panel) => panel.remove());
    main.dataset.tab = name;
    for (const link of document.querySelectorAll("header nav a")) link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null;
    panels.forEach(show);
    place = location.hash;
    announce(notice, failure ?? status.trouble ?? (status.history_error && `The history drops what is said, because ${status.history_error}.`));
  } catch (error) {
    if (ownTurn !== turn) return;
    login.hidden = !(main.hidden = error instanceof NeedsToken);
    announce(notice, error instanceof Error ? error.message : String(error));
  }
}

addEventListener("acted", (event) => {
  failure = /** @type {CustomEvent<?string>} */ (event).detail;
  refresh();
});
addEventListener("hashchange", () => {
  if (location.hash.slice(1).split("/")[0] !== main.dataset.tab) search.value = "";
  failure = null;
  refresh();
});
main.onpointerdown = () => (isPressed = true);
for (const type of ["pointerup", "pointercancel", "contextmenu", "blur"]) addEventListener(type, () => (isPressed = false));
search.oninput = () => {
  if (/^#(users|groups)\//.test(location.hash)) history.replaceState(null, "", location.hash.split("/")[0]);
  clearTimeout(typing);
  typing = window.setTimeout(refresh, 150);
};
login.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", token.value.trim());
  token.value = "";
  refresh();
});
find("#sign-out").onclick = () => (sessionStorage.removeItem("token"), location.reload());

// A page in the background goes on reading the status, so that its title shows a crisis.
async function follow() {
  await refresh(true);
  setTimeout(follow, REFRESH_MS);
}
follow();
