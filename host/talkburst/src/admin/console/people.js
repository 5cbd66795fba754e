// The tabs of users and of groups.

import { download, get, request } from "./api.js";
import { openDialog } from "./dialog.js";
import { actions, badge, button, changing, counted, dayAndClock, element, empty, heading, person, table } from "./dom.js";
import { editEntry } from "./entry-form.js";
import { importEntries } from "./import.js";

/**
 * @import { Device, Entry } from "./api.js"
 * @import { Child } from "./dom.js"
 * @import { Tab } from "./console.js"
 */

const PAGE = 50;
/** @type {Record<string, string>} */
const LEFT_BEHIND = {
  user: "Its place in groups and its messages in the box stay, and pass to whoever gets this address next.",
  group: "Its history stays, and passes to any recorded group that gets this address next.",
};

/** @type {(user: Entry) => Promise<void>} */
async function showDevices(user) {
  /** @type {Device[]} */
  const devices = await get(["users", user.address, "devices"]);
  const signOut = (/** @type {string} */ id) => request("DELETE", ["users", user.address, "devices", id]).finally(() => showDevices(user));
  const rows = devices.map(({ id, kind, agent, registration }) => [
    element("div", "", element("b", "", kind === "radio" ? "Radio" : "SIP device"), element("div", "muted", kind === "radio" ? agent : `${registration?.contact.split(">;")[0].replace(/[<>]/g, "")}, from ${registration?.source}`)),
    registration ? badge("online", "good") : badge("off"),
    changing(button("Sign out", () => signOut(id), "Sign this device out?")),
  ]);
  const note = devices.some(({ kind }) => kind === "sip") && element("p", "muted", "A SIP device can register again for as long as it knows the password.");
  openDialog(`Devices of ${user.name ?? user.address}`, [rows.length > 0 ? table(["Device", "", ""], rows) : empty("No device is signed in."), note]);
}

/** @type {(user: Entry) => Promise<void>} */
async function invite({ address, name }) {
  const { url, expires, qr_svg } = await (await request("POST", ["users", address, "invitations"])).json();
  const code = Object.assign(element("img", "qr"), { src: `data:image/svg+xml,${encodeURIComponent(qr_svg)}`, alt: "The link as a QR code" });
  openDialog(`Invitation for ${name ?? address}`, [code, element("code", "link", url), element("p", "muted", `It signs in one device, until ${dayAndClock(expires)}.`)]);
}

/** @type {(user: Entry) => Child[]} */
const userCells = (user) => [
  user.contacts > 0 ? badge(`${user.contacts} online`, "good") : element("span", "muted", "offline"),
  [user.plain_phone && "phone", user.network_box && "box", user.has_password && "password"].filter(Boolean).join(", "),
];

/** @type {(group: Entry) => Child[]} */
const groupCells = (group) => [
  element("span", "", group.dispatchers.length > 0 ? "dispatch" : group.kind, " ", group.record && badge("recorded", "warn")),
  group.members.length.toLocaleString(),
];

/** @type {(kind: string, domain: string, entry: Entry) => Child[]} */
function row(kind, domain, entry) {
  const { address, name, configured } = entry;
  const call = () => request("POST", ["groups", address, "call"]).then(() => (location.hash = "sessions"));
  const history = Object.assign(element("a", "", "History"), { href: `#history/${encodeURIComponent(address)}` });
  const own = kind === "user"
    ? [button("Devices", () => showDevices(entry)), changing(button("Invite", () => invite(entry)))]
    : [entry.record && history, changing(button("Call", call, `Call every member of ${name ?? address}?`))];
  const isLocked = configured || document.body.classList.contains("read-only");
  return [
    element("div", "", person(address, name), " ", !!configured && badge("configured", "muted")),
    ...(kind === "user" ? userCells(entry) : groupCells(entry)),
    actions(
      ...own,
      button(isLocked ? "View" : "Edit", () => editEntry(kind, domain, entry)),
      !isLocked && button("Remove", () => request("DELETE", [`${kind}s`, address]), `Remove ${address}? ${LEFT_BEHIND[kind]}`),
    ),
  ];
}

/** @type {(kind: string, domain: string, total: number) => HTMLElement} */
function toolbar(kind, domain, total) {
  return heading(
    counted(total, kind),
    changing(button(`Add a ${kind}`, () => editEntry(kind, domain))),
    changing(button("Import", () => importEntries(kind))),
    button("Export", () => download([`${kind}s.csv`], `${kind}s.csv`)),
  );
}

/** @type {(kind: string, domain: string, entries: Entry[], after: ?string) => HTMLElement} */
function list(kind, domain, entries, after) {
  const headings = kind === "user" ? ["User", "Devices", "Has", ""] : ["Group", "Kind", "Members", ""];
  const rows = entries.slice(0, PAGE).map((entry) => row(kind, domain, entry));
  /** @type {(text: string, place: string) => HTMLElement} */
  const link = (text, place) => Object.assign(element("a", "", text), { href: `#${kind}s${place}` });
  const pages = actions(!!after && link("First page", ""), entries.length > PAGE && link("Next page", `/${encodeURIComponent(entries[PAGE - 1].address)}`));
  return element("div", "", rows.length > 0 ? table(headings, rows) : empty(`No ${kind} is found.`), element("div", "pages", pages));
}

/** @type {(kind: string) => Tab} */
export const peopleTab = (kind) => async ({ status, search, chosen }) => [
  { data: [kind, status.domain, kind === "user" ? status.users : status.groups], draw: toolbar },
  { data: [kind, status.domain, await get([`${kind}s`], { find: search, after: chosen ?? "", details: true, limit: PAGE + 1 }), chosen], draw: list },
];
