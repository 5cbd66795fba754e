// The tab of recent calls.

import { get } from "./api.js";
import { clock, element, empty, person } from "./dom.js";
import { ladderView, outcome } from "./ladder.js";

/** @type {(id: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
export function callLink(id, className, ...children) {
  return Object.assign(element("a", className, children), { href: `#calls/${encodeURIComponent(id)}` });
}

/** @type {(calls: import("./api.js").Call[], chosen: ?string) => HTMLElement} */
function list(calls, chosen) {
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

/** @type {import("./console.js").Tab} */
export async function callsTab({ search, chosen }) {
  const ladder = chosen ? await get(["calls", chosen]).catch(() => null) : null;
  const hint = chosen ? "This call is not among the recent ones." : "Choose a call to see what was decided, and why.";
  return [
    { data: [await get(["calls"], { search }), ladder?.call.id], draw: list },
    ladder ? { data: [ladder], draw: ladderView } : { data: [hint], draw: empty },
  ];
}
