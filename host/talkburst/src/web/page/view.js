// Shows a radio's state: its banners, its channels, and the deck with the Talk button.

import { describe, positionsOf } from "./alarms.js";
import { byId, classes, element, inputOf, keyedList, setText } from "./dom.js";
import { showHistory } from "./history.js";
import { messageBanners, showMessages } from "./message-view.js";
import { showPeople } from "./people.js";
import { play } from "./tones.js";

/**
 * @typedef {import("./radio.js").Radio} Radio
 * @typedef {import("./radio.js").Channel} Channel
 * @typedef {{key: string, kind?: string, text: string, actions?: [string, () => void][]}} Banner
 */

/** The last seconds of talk time are counted down with a tone. */
const WARNING_SECONDS = 3;
let countdown = 0;

/** @type {(people: {name: string}[]) => string} */
const names = (people) => people.map((one) => one.name).join(", ");

/** @type {(radio: Radio, channel: Channel) => string} */
function titleOf(radio, { group, people, call }) {
  const others = call?.participants.filter((one) => one.address !== radio.account.address) ?? [];
  const who = names(others.length > 0 && !call?.group ? others : people);
  return group?.name ?? ([call?.group?.name, who].filter(Boolean).join(": ") || (call?.crisis === "none" ? "Call" : "Emergency call"));
}

/** @type {(radio: Radio, channel: Channel) => string} */
function stateOf(radio, { group, call }) {
  if (radio.link !== "ready") return "No connection";
  if (!call && group?.crisis) return "Talking here raises an emergency";
  if (!call) return group?.kind === "chat" ? "Not listening" : group?.kind === "dispatch" && !group.dispatcher ? "Talking calls the dispatcher" : "Talking starts a call";
  if (call.state !== "active") return call.state === "calling" ? "Calling…" : "Ringing…";
  if (call.floor.state === "granted") return "You are talking";
  if (call.floor.talker) return `${call.floor.talker.name} is talking`;
  if (call.participants.length === 2 && call.participants.some((one) => one.box)) return "No answer. You can leave a message";
  return call.participants.length === 1 ? "Only you are here" : call.participants.length > 1 ? `${call.participants.length} listening` : "Listening";
}

/** @type {(radio: Radio, channel: Channel, call: import("./radio.js").Call) => string} */
function ownCrisisText(radio, { key }, { group, crisis, role, participants }) {
  const yours = `Your emergency${group ? ` in ${group.name}` : ""}`;
  if (crisis === "raising") return `${yours} is raised. Calling for help…`;
  if (role === "crisis-entity") return `${yours} has alarmed nobody, since you are the one who handles emergencies. Add people, or get help some other way.`;
  const entity = names(participants.filter((one) => one.role === "crisis-entity")) || "help";
  return `${yours} has reached ${entity}. ${key === radio.selected?.key ? "Hold Talk and speak." : "Choose it to speak there."}`;
}

/** @type {(radio: Radio) => Banner[]} */
function bannersOf(radio) {
  const { speech, account, emergency } = radio;
  /** @type {Banner[]} */
  const banners = account.alarms
    .filter((alarm) => !alarm.isTaken)
    .map((alarm) => ({ key: `alarm ${alarm.call} ${alarm.time}`, kind: "alarm", text: [describe(alarm), ...positionsOf(alarm)].join(". "), actions: [["Take", () => radio.takeAlarm(alarm)]] }));
  /** @type {(isShown: unknown, key: string, text: string, kind?: string, ...actions: [string, () => void][]) => void} */
  const add = (isShown, key, text, kind, ...actions) => void (isShown && banners.push({ key, kind, text, actions }));
  const isReady = radio.link === "ready";
  add(emergency.wanted && !isReady, "unsent", "Your emergency has not been sent yet. It will be, as soon as there is a connection.", "crisis", ["Cancel", () => radio.giveUpCrisis()]);
  const failure = `Your emergency has reached nobody. Get help some other way; the radio keeps trying. (${emergency.failure})`;
  add(emergency.failure && isReady, "failed", failure, "crisis", ["Stop", () => radio.giveUpCrisis()]);
  for (const channel of radio.channels) {
    const { key, call } = channel;
    if (isReady && call?.raised && (call.crisis === "active" || !emergency.failure)) add(true, `own ${key}`, ownCrisisText(radio, channel, call), "crisis");
  }
  add(radio.isEntity && account.barred, "barred", "Calls are barred, so emergencies reach you only in the chats that you listen to.", "", ["Allow calls", () => radio.set("barred", false)]);
  for (const call of radio.ringing.filter((call) => isReady && !call.alarm)) {
    const text = `${names(call.people) || "Someone"} is calling${call.group ? ` ${call.group.name}` : ""}`;
    add(true, call.call, text, "call", ["Decline", () => radio.hangUp(call)], ["Answer", () => radio.answer(call)]);
  }
  add(radio.link === "lost", "link", "The connection is lost. You cannot hear or be heard. Trying again…");
  const advice = /^(127\.|localhost$|\[::1\])/.test(location.hostname) ? "Firefox needs the radio on a network address, as with talkburst try --network." : "Trying again…";
  add(isReady && speech.isStruggling, "speech", `Speech cannot get through. You cannot hear or be heard. ${advice}`);
  add(isReady && radio.unreachable, "presence", `Others cannot call you. ${radio.unreachable}.`);
  add(speech.isMuted, "muted", "Your browser has turned the sound off.", "", ["Turn on", () => speech.unmute()]);
  const trouble = {
    refused: "The microphone is refused, so you can only listen. Allow it in your browser's settings for this site.",
    missing: "There is no microphone that works, so you can only listen.",
    asking: "",
    ready: "",
  }[speech.microphone];
  add(trouble, "microphone", trouble, "", ["Try again", () => speech.openMicrophone()]);
  add(radio.notice, "notice", radio.notice ?? "", "", ["OK", () => radio.dismissNotice()]);
  return [...banners, ...messageBanners(radio)];
}

const showBanners = keyedList(byId("banners"), () => {
  const [text, buttons] = [element("p"), [element("button"), element("button")]];
  const row = element("div", "", text, ...buttons);
  text.setAttribute("role", "alert");
  return [row, (/** @type {Banner} */ { kind, text: words, actions = [] }) => {
    row.className = classes("banner", kind);
    setText(text, words);
    // The last button is the usual choice.
    buttons.forEach((button, position) => {
      const [label, act] = actions[position + actions.length - buttons.length] ?? ["", null];
      [button.hidden, button.onclick] = [!act, act];
      setText(button, label);
    });
  }];
});

let rowsMade = 0;
const showChannels = keyedList(byId("channel-list"), () => {
  const [name, state, listens] = [element("button", "name"), element("p", "state"), element("input")];
  const row = element("li", "", element("div", "", name, state), listens);
  [listens.type, listens.role, state.id] = ["checkbox", "switch", `state-${rowsMade++}`];
  name.setAttribute("aria-describedby", state.id);
  return [row, (/** @type {Channel & {radio: Radio, isChosen: boolean}} */ channel) => {
    const { radio, group, call, isChosen } = channel;
    const isInCrisis = !!call && call.crisis !== "none";
    row.className = classes("channel", isChosen && "chosen", isInCrisis && "in-crisis", (!!call?.floor.talker || call?.floor.state === "granted") && "talking");
    setText(name, titleOf(radio, channel));
    setText(state, (isInCrisis ? "Emergency · " : "") + ((group ?? call)?.recorded ? "Recorded · " : "") + stateOf(radio, channel));
    if (isChosen && name.ariaCurrent !== "true") queueMicrotask(() => row.scrollIntoView({ block: "nearest" }));
    name.ariaCurrent = String(isChosen);
    name.onclick = () => radio.select(channel);
    listens.hidden = group?.kind !== "chat" || group.crisis;
    listens.checked = !!call;
    listens.setAttribute("aria-label", (listens.title = `Listen to ${group?.name}`));
    listens.onchange = () => radio.listen(channel, listens.checked);
  }];
});

/** @type {(radio: Radio, selected: Channel | null) => void} */
function showDeck(radio, selected) {
  const { turn, obstacle } = radio;
  /** @type {Record<string, string | undefined>} */
  const words = {
    requesting: selected?.call?.state === "active" ? "Wait…" : "Calling… keep holding",
    queued: `Queued: number ${turn?.position}. Keep holding.`,
    granted: "Go ahead",
    denied: `Denied. ${turn?.reason}`,
    revoked: `Stopped. ${turn?.reason}`,
  };
  const talker = radio.link === "ready" && selected?.call?.floor.talker;
  setText(byId("selected"), selected ? titleOf(radio, selected) : "No group chosen");
  setText(byId("turn-text"), words[turn?.state ?? ""] ?? (selected && (talker || !obstacle) ? stateOf(radio, selected) : (obstacle ?? "")));
  byId("deck").dataset.turn = turn?.state ?? (obstacle ? "off" : talker ? "taken" : "idle");
  byId("talk").setAttribute("aria-pressed", String(radio.isHeld));
  showTimeLeft(turn?.state === "granted" ? turn.until : null);
}

/** @param {number | null | undefined} until */
function showTimeLeft(until) {
  clearTimeout(countdown);
  const left = Math.max(0, (until ?? 0) - performance.now());
  const [seconds, node] = [Math.ceil(left / 1000), byId("time-left")];
  const text = until ? `· ${seconds} s left` : "";
  if (node.textContent && node.textContent !== text && seconds > 0 && seconds <= WARNING_SECONDS) play("ending");
  setText(node, text);
  if (left > 0) countdown = window.setTimeout(() => showTimeLeft(until), (left % 1000) + 10);
}

/** @param {Radio} radio */
export function show(radio) {
  const { account, selected, speech, link, channels } = radio;
  const name = radio.user?.name ?? account.address.replace(/^sip:|@.*/g, "");
  const banners = bannersOf(radio);
  document.title = `${banners.some(({ kind }) => kind === "alarm") ? "EMERGENCY · " : ""}${name} · Radio`;
  setText(byId("user"), name);
  setText(byId("own-address"), account.address);
  const isUp = link === "ready" && speech.isConnected;
  setText(byId("link"), link === "lost" ? "Offline" : !isUp ? "Connecting…" : account.barred ? "Calls barred" : "Online");
  byId("link").className = classes("pill", link === "lost" && "bad", isUp && !account.barred && "good");
  for (const setting of /** @type {const} */ (["automaticAnswer", "barred", "headset", "sharesPosition"])) inputOf(setting).checked = !!account[setting];
  const wasInBanner = byId("banners").contains(document.activeElement);
  showBanners(banners);
  // Whoever has answered by keyboard wants to talk next.
  if (wasInBanner && !byId("banners").contains(document.activeElement)) byId("talk").focus();
  showChannels(channels.map((channel) => ({ ...channel, radio, isChosen: channel.key === selected?.key })));
  byId("no-channels").hidden = channels.length > 0 || link !== "ready";
  showPeople(radio, selected);
  showMessages(radio);
  showHistory(radio, selected, banners.some(({ kind }) => kind === "alarm" || kind === "call"));
  showDeck(radio, selected);
}
