// Keeps the page in step with the address bar and with the server.

import { NeedsToken, get } from "./api.js";
import { badge, element, empty } from "./dom.js";
import { ladderView } from "./ladder.js";
import { callsView, pluginsView, recordingsView, sessionsView } from "./views.js";

/** @typedef {{data: unknown[], draw: (...data: any[]) => HTMLElement}} Panel */

const REFRESH_MS = 700;

/** @type {(selector: string) => HTMLElement} */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const [main, notice, login] = [find("main"), find("#notice"), find("#login")];
const [search, token] = /** @type {HTMLInputElement[]} */ ([find("#search"), find("#token")]);

/** What each panel was drawn from. @type {string[]} */
let drawn = [];
/** Why the last change failed. @type {?string} */
let failure = null;
let turn = 0;

/** @type {(tab: string, chosen: ?string) => Promise<Panel[]>} */
async function panels(tab, chosen) {
  const list = (/** @type {string} */ name) => get([name], search.value.trim());
  if (tab === "plugins") return [{ data: [await get(["plugins"]), await list("disagreements")], draw: pluginsView }];
  if (tab === "recordings") return [{ data: [await list("recordings")], draw: recordingsView }];
  if (tab !== "calls") return [{ data: [await list("sessions")], draw: sessionsView }];
  const ladder = chosen ? await get(["calls", chosen]).catch(() => null) : null;
  const hint = chosen ? "This call is not among the recent ones." : "Choose a call to see what was decided, and why.";
  return [
    { data: [await list("calls"), ladder?.call.id], draw: callsView },
    ladder ? { data: [ladder], draw: ladderView } : { data: [hint], draw: empty },
  ];
}

/** A panel is left alone while it is unchanged or in use. @type {(panel: Panel, position: number) => void} */
function show({ data, draw }, position) {
  const [source, old] = [JSON.stringify(data), main.children[position]];
  const isPlaying = [...main.querySelectorAll("audio")].some((audio) => !audio.paused);
  if (old && (source === drawn[position] || isPlaying || document.activeElement?.matches("select"))) return;
  drawn[position] = source;
  const [fresh, scrolled] = [draw(...data), old?.scrollTop ?? 0];
  if (old) old.replaceWith(fresh);
  else main.append(fresh);
  fresh.scrollTop = scrolled;
}

/** @type {(text: ?string) => void} */
function announce(text) {
  notice.hidden = !text;
  notice.textContent = text;
}

async function refresh() {
  const ownTurn = ++turn;
  const [tab, chosen] = (location.hash.slice(1) || "sessions").split("/");
  try {
    /** @type {[import("./api.js").Status, Panel[]]} */
    const [status, wanted] = await Promise.all([get(["status"]), panels(tab, chosen ? decodeURIComponent(chosen) : null)]);
    if (ownTurn !== turn) return;
    if (main.dataset.tab !== tab) main.replaceChildren();
    main.dataset.tab = tab;
    for (const link of document.querySelectorAll("header a")) {
      link.ariaCurrent = link.getAttribute("href") === `#${tab}` ? "page" : null;
    }
    find("#summary").replaceChildren(
      element("span", "", `${status.domain} · ${status.registered} registered · ${status.sessions} live`),
      status.ready ? badge("ready", "good") : badge("not ready", "bad"),
    );
    wanted.forEach(show);
    announce(failure ?? status.trouble);
    login.hidden = true;
  } catch (error) {
    login.hidden = !(error instanceof NeedsToken);
    announce(error instanceof Error ? error.message : String(error));
  }
}

addEventListener("acted", (event) => {
  failure = /** @type {CustomEvent<?string>} */ (event).detail;
  if (document.activeElement instanceof HTMLSelectElement) document.activeElement.blur();
  if (failure) drawn = [];
  refresh();
});
addEventListener("hashchange", () => ((failure = null), refresh()));
search.oninput = refresh;
login.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", token.value.trim());
  refresh();
});

async function follow() {
  if (!document.hidden) await refresh();
  setTimeout(follow, REFRESH_MS);
}
follow();
