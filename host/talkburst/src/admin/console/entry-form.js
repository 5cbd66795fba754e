// The form in which a user or a group is added or edited.

import { get, request } from "./api.js";
import { choice, field, input, openDialog, pairEditor, textArea } from "./dialog.js";
import { element } from "./dom.js";

/**
 * @import { Entry } from "./api.js"
 * @typedef {[key: string, label: string, form: string | string[], hint?: string]} Key The form may be a list of choices.
 */

const QOE = ["basic", "premium", "professional", "government-use"];
const BOX_RULES = ["allowed", "preferred", "refused"];
const LIST = "One on each line.";

/** The usual keys, and the rest. @type {Record<string, [Key[], Key[]]>} */
const KEYS = {
  user: [
    [
      ["name", "Name", "text"],
      ["password", "New password", "password", "SIP devices need one. A radio can sign in by invitation."],
      ["plain_phone", "Has an ordinary SIP phone", "switch"],
      ["network_box", "Has a box that takes messages", "switch"],
    ],
    [
      ["accept_from", "May be answered automatically", "addresses", `${LIST} * is everyone.`],
      ["reject_from", "Refused callers", "addresses", LIST],
      ["override_from", "May override its manual answer", "addresses", LIST],
      ["accept_media", "Media that may be answered automatically", "words", "With none, all may."],
      ["voice_activated", "On a phone, speech takes the floor", "switch"],
      ["reject_anonymous", "Refuses anonymous callers", "switch"],
      ["may_override_answer_mode", "May override anyone's manual answer", "switch"],
      ["qoe", "Highest QoE profile", QOE],
      ["wps", "Highest priority level, from 0 down to 4", "number"],
      ["network_box_rule", "Rule for the network box", BOX_RULES],
      ["ue_box_rule", "Rule for the box in its equipment", BOX_RULES],
      ["max_sessions", "Most sessions at once", "number"],
    ],
  ],
  group: [
    [
      ["name", "Name", "text"],
      ["kind", "Kind", ["prearranged", "chat"], "A call to a pre-arranged group invites every member. Each joins a chat alone."],
      ["members", "Members", "addresses", LIST],
      ["record", "Keep its talk and its messages", "switch"],
    ],
    [
      ["dispatchers", "Dispatchers", "addresses", "Any makes it a dispatch group."],
      ["allow_anonymity", "Members may hide their address", "switch"],
      ["allow_conference_state", "Members may see who takes part", "switch"],
      ["allow_invite", "Members may add other people", "switch"],
      ["allow_conditions_change", "Members may send conditions", "switch"],
      ["ends_with_initiator", "A call ends when its caller leaves", "switch"],
      ["invite_latecomers", "Members who come online are invited", "switch"],
      ["encryption", "Encryption", ["", "optional", "required"]],
      ["max_participants", "Most participants", "number"],
      ["qoe", "QoE profile", ["", ...QOE]],
      ["crisis_entity", "Crisis entity", "address", "An address here makes every call a crisis."],
      ["member_server", "Member server", "address"],
    ],
  ],
};
const DEFAULTS = { allow_conference_state: true, invite_latecomers: true };

/** Completes an address that lacks its scheme or its domain. @type {(text: string, domain: string) => string} */
const whole = (text, domain) => (text === "*" || text.includes(":") ? text : text.includes("@") ? `sip:${text}` : `sip:${text}@${domain}`);

/** @type {(key: Key, value: any, domain: string) => [HTMLElement, () => unknown]} */
function control([key, , form], value, domain) {
  if (Array.isArray(form)) {
    const node = choice(key, form, value ?? form[0]);
    return [node, () => node.value || null];
  }
  if (form === "addresses" || form === "words") {
    const node = textArea(key, (value ?? []).join("\n"));
    const items = () => node.value.split(/[\s,]+|;(?![\w-]+=)/).filter(Boolean);
    return [node, () => (form === "addresses" ? items().map((item) => whole(item, domain)) : items().length > 0 ? items() : null)];
  }
  if (form === "switch") {
    const node = input(key, { type: "checkbox", checked: !!value });
    return [node, () => node.checked];
  }
  const node = input(key, { type: form === "address" ? "text" : form, value: value ?? "", autocomplete: form === "password" ? "new-password" : "off" });
  if (form === "password") return [node, () => node.value || null];
  const read = (/** @type {string} */ text) => (!text ? null : form === "number" ? Number(text) : form === "address" ? whole(text, domain) : text);
  return [node, () => read(node.value.trim())];
}

/** Looks only at the first fifty, since more are seldom typed. @type {(addresses: string[]) => Promise<string[]>} */
async function unknownAmong(addresses) {
  const look = (/** @type {string} */ address) => get(["users", address]).catch(() => get(["groups", address])).then(() => [], () => [address]);
  return (await Promise.all(addresses.slice(0, 50).map(look))).flat();
}

/** With no `listed` entry it adds one. @type {(kind: string, domain: string, listed?: Entry) => Promise<void>} */
export async function editEntry(kind, domain, listed) {
  /** @type {Record<string, any>} */
  const present = { ...DEFAULTS, ...(listed && (await get([`${kind}s`, listed.address]))) };
  const [attributes, readAttributes] = pairEditor(present.attributes ?? {});
  /** @type {Record<string, () => unknown>} */
  const readers = { attributes: readAttributes };
  const [usual, rest] = KEYS[kind].map((keys) =>
    keys.map((key) => {
      const [node, read] = control(key, present[key[0]], domain);
      readers[key[0]] = read;
      return field(key[1], node, key[3]);
    }),
  );
  const readAll = () => Object.fromEntries(Object.entries(readers).map(([key, read]) => [key, read()]));
  const [before, address] = [readAll(), input("address", { required: true, placeholder: `name@${domain}` })];
  const isLocked = !!listed?.configured || document.body.classList.contains("read-only");
  /** @type {(...fields: HTMLElement[]) => HTMLElement} */
  const lockable = (...fields) => Object.assign(element("fieldset", "", fields), { disabled: isLocked });
  const save = async () => {
    // Only what was edited is sent, so that another operator's change to another key stays.
    /** @type {(pair: [string, unknown]) => boolean} */
    const isSent = ([key, value]) => (listed ? JSON.stringify(value) !== JSON.stringify(before[key]) : value !== null);
    const sent = Object.fromEntries(Object.entries(readAll()).filter(isSent));
    const strangers = await unknownAmong(/** @type {string[]} */ (sent.members ?? []).filter((one) => one.endsWith(`@${domain}`) && !present.members?.includes(one)));
    if (strangers.length > 0 && !confirm(`These members are no users yet: ${strangers.join(", ")}. Save all the same?`)) return false;
    const body = JSON.stringify(sent);
    if (listed) return request("PATCH", [`${kind}s`, listed.address], { body });
    return request("PUT", [`${kind}s`, whole(address.value.trim(), domain)], { body, headers: { "If-None-Match": "*" } });
  };
  const content = [
    !!listed?.configured && element("p", "muted", "The configuration defines it, so it can be changed only there."),
    !listed && field("Address", address),
    lockable(...usual),
    element("details", "", element("summary", "", "More"), lockable(...rest, element("h3", "", "Attributes, for plugins"), attributes)),
  ];
  openDialog(listed?.address ?? `Add a ${kind}`, content, isLocked ? {} : { Save: save });
}
