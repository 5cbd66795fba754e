// The state of a radio that is signed in, and all that its user can do. It touches no element.

import { save } from "./accounts.js";
import { followCalls } from "./alarms.js";
import { Emergency } from "./emergency.js";
import { Messages } from "./messages.js";
import { PositionSharing } from "./position.js";
import { Speech } from "./speech.js";
import { play, repeat } from "./tones.js";

/**
 * @typedef {{address: string, name: string}} Party
 * @typedef {Party & {role: string, raised_crisis: boolean, box: boolean, position?: import("./position.js").Position}} Participant
 * @typedef {Party & {kind: string, dispatcher: boolean, crisis: boolean, recorded: boolean, members: Party[]}} Group
 * @typedef {{state: string, talker?: Party | null, position?: number, reason?: string, until?: number | null}} Floor
 * @typedef {object} Call
 * @property {string} call
 * @property {"calling" | "ringing" | "active"} state
 * @property {Party | null} group
 * @property {boolean} subgroup
 * @property {Party[]} people
 * @property {boolean} automatic
 * @property {string | null} session
 * @property {string} role
 * @property {"none" | "raising" | "active"} crisis
 * @property {boolean} alarm
 * @property {boolean} recorded
 * @property {Participant[]} participants
 * @property {Floor} floor
 * @property {boolean} raised
 * @property {boolean} [isAnswered]
 * @typedef {{key: string, group: Group | null, people: Party[], call: Call | null}} Channel Something to talk on.
 */

const REJOIN_MS = 2000;
/** How long the server may take to call a radio back to a session. */
const RECALL_MS = 60000;
const NOTICE_MS = 8000;
/** How long a refusal is still shown after the button is let go. */
const REFUSAL_MS = 2500;
const NO_POSITION = "The browser does not give your position, so it is not shared.";

/** @type {(people: Party[]) => string} */
const keyOf = (people) => people.map((one) => one.address).sort().join(" ");

/** A session keeps this when it moves to another node. @type {(call: Call) => string} */
const idOf = (call) => call.session?.split("@")[0] ?? call.call;

export class Radio {
  /** @type {Group[]} */
  groups = [];
  /** @type {Party | null} */
  user = null;
  /** @type {Map<string, Call>} */
  calls = new Map();
  /** @type {"connecting" | "ready" | "lost"} */
  link = "connecting";
  /** Why others cannot call it. @type {string | null} */
  unreachable = null;
  isEntity = false;
  hasBox = false;
  isHeld = false;
  /** What has come of the last press, if that failed. @type {Floor | null} */
  refusal = null;
  /** @type {string | null} */
  notice = null;
  /** The calls that it had when the connection was lost. @type {Call[]} */
  #before = [];
  /** The sessions that it has lost through no choice of its user, each with when. @type {Map<string, number>} */
  #lost = new Map();
  #isLatched = false;
  #timers = { notice: 0, refusal: 0 };

  /**
   * @param {import("./accounts.js").Account} account
   * @param {(message: object) => void} send
   * @param {() => void} onChange
   */
  constructor(account, send, onChange) {
    this.account = account;
    this.send = send;
    this.onChange = onChange;
    this.emergency = new Emergency((message) => this.link === "ready" && send(message));
    this.messages = new Messages(account, send, onChange);
    this.speech = new Speech(send, () => this.#changed());
    this.position = new PositionSharing((message) => this.link === "ready" && send(message), () => {
      this.#notify(NO_POSITION, Infinity);
      this.set("sharesPosition", false);
    });
  }

  /** Every group, then every call that is not a group's first. @returns {Channel[]} */
  get channels() {
    const others = new Set(this.calls.values());
    /** @type {Channel[]} */
    const channels = this.groups.map((group) => {
      // A dispatcher's call with one of its fleet is not the group's.
      const call = [...others].find((call) => call.group?.address === group.address && !(call.subgroup && call.role !== "member")) ?? null;
      if (call) others.delete(call);
      return { key: group.address, group, people: [], call };
    });
    for (const call of others) {
      const key = keyOf(call.people);
      const isFree = key && !call.group && channels.every((channel) => channel.key !== key);
      channels.push({ key: isFree ? key : call.call, group: null, people: call.people, call });
    }
    // The choice stays when its call ends, so that words meant for one person never go to a group.
    const kept = this.account.selection;
    if (kept?.people.length && kept.key === keyOf(kept.people) && !kept.key.includes("anonymous.invalid") && channels.every(({ key }) => key !== kept.key)) {
      channels.push({ ...kept, group: null, call: null });
    }
    return channels;
  }

  get selected() {
    return this.channels.find((channel) => channel.key === this.account.selection?.key) ?? null;
  }

  /** What has come of the button. @returns {Floor | null} */
  get turn() {
    if (this.refusal || !this.isHeld) return this.refusal;
    return [...this.calls.values()].find((call) => call.floor.state !== "idle")?.floor ?? { state: "requesting" };
  }

  /** The calls that wait for the user. */
  get ringing() {
    return [...this.calls.values()].filter((call) => call.state === "ringing" && !call.isAnswered && (!call.automatic || this.speech.isMuted));
  }

  /** @param {any} message */
  take(message) {
    const call = this.calls.get(message.call);
    switch (message.type) {
      case "signed-in":
        this.#before.push(...this.calls.values());
        this.calls.clear();
        this.speech.connect();
        return this.#sendSettings();
      case "answer":
        return this.speech.takeAnswer(message.sdp);
      case "directory":
        this.#takeDirectory(message);
        break;
      case "ready":
        this.#resume();
        break;
      case "presence":
        this.unreachable = message.online ? null : message.reason;
        break;
      case "call":
        this.#takeCall(call, message);
        break;
      case "participants":
        if (call) call.participants = message.participants;
        break;
      case "floor":
        if (call) this.#takeFloor(call, message);
        break;
      case "ended":
        if (call) this.#takeEnd(call, message);
        break;
      case "message":
        return this.messages.receive(message, this.isHeld);
      case "sent":
        return this.messages.settle(message);
      case "crisis-raised":
        if (call?.crisis === "active") this.emergency.settle();
        break;
      case "crisis-failed":
        this.emergency.fail(message.reason, this.selected?.group?.address);
        break;
      case "error":
        if (this.turn?.state === "requesting") this.#refuse("denied", message.reason);
        else this.#notify(message.reason);
        break;
      default:
        return;
    }
    this.#changed();
  }

  loseLink() {
    if (this.isHeld) this.#refuse("revoked", "The connection is lost");
    this.link = "lost";
    this.speech.disconnect();
    this.messages.setReady(false);
    this.#changed();
  }

  /** @param {{user: Party, groups: Group[], crisis_entity: boolean, box: boolean}} directory */
  #takeDirectory({ user, groups, crisis_entity, box }) {
    [this.user, this.groups] = [user, groups];
    const watchesAll = crisis_entity || groups.some((group) => group.dispatcher);
    this.account.listening ??= watchesAll ? groups.filter((group) => group.kind === "chat").map((group) => group.address) : [];
    [this.isEntity, this.hasBox] = [crisis_entity, box];
    if (this.link === "ready") this.#joinChats();
  }

  /** A radio that has restarted, or is now on another node, has none of the calls that the page remembers. */
  #resume() {
    this.link = "ready";
    this.position.report();
    const missing = this.#before.splice(0).filter((call) => !this.calls.has(call.call));
    const crisis = missing.find((call) => call.raised);
    this.emergency.raise(crisis && { group: crisis.group?.address });
    for (const call of missing) {
      this.#noteLoss(call);
      const isChat = this.groups.some((group) => group.address === call.group?.address && this.#isWanted(group));
      if (call.state === "active" && call.session && call !== crisis && !isChat) this.send({ type: "rejoin", session: call.session });
    }
    this.#joinChats();
    this.messages.setReady(true);
  }

  /** @param {Call} call */
  #noteLoss(call) {
    if (call.state === "active") this.#lost.set(idOf(call), performance.now());
  }

  /** @param {Call} call */
  #isCallBack(call) {
    for (const [id, time] of this.#lost) if (performance.now() - time > RECALL_MS) this.#lost.delete(id);
    return this.#lost.has(idOf(call));
  }

  /** Joining a crisis group would raise a crisis. @param {Group} group */
  #isWanted(group) {
    return group.kind === "chat" && !group.crisis && !!this.account.listening?.includes(group.address);
  }

  #joinChats() {
    for (const { group, call } of this.channels) {
      if (group && !call && this.#isWanted(group)) this.send({ type: "call", group: group.address });
    }
  }

  /** @param {Call | undefined} known @param {Call} news */
  #takeCall(known, news) {
    const call = { ...news, participants: known?.participants ?? [], floor: known?.floor ?? { state: "idle" }, isAnswered: known?.isAnswered };
    const wasSelected = this.selected?.call?.call === call.call;
    this.calls.set(call.call, call);
    // A call that is redirected turns out to be with someone else.
    if (wasSelected && this.selected?.call?.call !== call.call) this.account.selection = this.#selectionOf(call) ?? this.account.selection;
    if (call.raised && !known?.raised) this.#selectCall(call);
    if (call.raised && call.crisis === "active" && known?.crisis !== "active") this.emergency.settle();
    if (known?.raised && known.crisis === "active" && call.crisis === "none") this.#notify("Your emergency has been ended.", Infinity);
    // One who has vanished from its own emergency is called back, and so is one whose session has outlived its server.
    if (call.state === "ringing" && (call.raised || this.#isCallBack(call))) call.automatic = true;
  }

  /** @param {Call} call @param {Floor & {seconds?: number | null}} news */
  #takeFloor(call, news) {
    const before = call.floor;
    call.floor = { ...news, until: typeof news.seconds === "number" ? performance.now() + news.seconds * 1000 : null };
    if (news.talker && !before.talker && !this.isHeld) this.refusal = null;
    if (news.state === before.state) {
      if (before.talker && !news.talker && !this.isHeld) play("over");
    } else if (this.isHeld && (news.state === "denied" || news.state === "revoked")) {
      this.#refuse(news.state, news.reason ?? "");
    } else if (this.isHeld && (news.state === "granted" || news.state === "queued")) {
      play(news.state);
    }
  }

  /** @param {Call} call @param {{reason: string | null, temporary: boolean, answered_elsewhere: boolean}} end */
  #takeEnd(call, { reason, temporary, answered_elsewhere }) {
    this.calls.delete(call.call);
    const title = call.group?.name ?? call.people.map((one) => one.name).join(", ");
    const wasOwnCrisis = call.raised && call.crisis === "active";
    if (this.isHeld && call.floor.state !== "idle") this.#refuse(call.state === "active" ? "revoked" : "denied", reason ?? "The call has ended");
    if (temporary) this.#noteLoss(call);
    else if (call.state === "active") this.#lost.delete(idOf(call));
    if (answered_elsewhere) this.account.alarms = this.account.alarms.filter((alarm) => alarm.call !== call.call);
    else if (wasOwnCrisis && !temporary) this.#notify(`Your emergency call has ended. ${reason ?? ""}`, Infinity);
    else if (call.state === "ringing" && !call.alarm && !this.#isCallBack(call)) this.#notify(`You have missed a call from ${title}.`, Infinity);
    else if (reason && call.crisis !== "raising" && !this.refusal) {
      this.#notify(title ? `${title}: ${reason}` : "A call was lost.", call.state === "active" && !temporary ? Infinity : NOTICE_MS);
    }
    if (!temporary) return;
    // The node that had the session has died or is stopping, and a crisis must not end with it.
    if (wasOwnCrisis) this.emergency.raise({ group: call.group?.address });
    setTimeout(() => this.link === "ready" && this.#joinChats(), REJOIN_MS);
  }

  /** Does all that follows from the state, and has it shown. */
  #changed() {
    const canHear = this.link === "ready" && this.speech.isConnected && !this.speech.isMuted;
    for (const call of this.calls.values()) {
      if (canHear && call.state === "ringing" && call.automatic && !call.isAnswered) {
        call.isAnswered = true;
        this.send({ type: "answer", call: call.call });
        if (!this.isHeld && (!call.group || !this.selected?.call)) this.#selectCall(call);
      }
    }
    if (this.turn?.state === "granted" && !this.speech.isConnected) this.#refuse("revoked", "The connection for speech is lost");
    // People speak as they press. The server keeps those words until it has granted the floor, and drops them if it does not.
    const expectsFloor = this.turn?.state === "requesting" && !this.selected?.call?.floor.talker;
    this.speech.transmit(expectsFloor || this.turn?.state === "granted");
    this.#sharePosition();
    if (this.link === "ready") this.account.alarms = followCalls(this.account.alarms, [...this.calls.values()]);
    const isAlarmed = this.account.alarms.some((alarm) => !alarm.isTaken);
    repeat(this.isHeld ? null : isAlarmed ? "alarm" : this.link === "ready" && this.ringing.length > 0 ? "ring" : null);
    save(this.account);
    this.onChange();
  }

  #sharePosition() {
    if (!this.account.sharesPosition) this.position.stop();
    if (this.link !== "ready") return;
    if (this.account.mustWithdrawPosition) this.send({ type: "forget-position" });
    this.account.mustWithdrawPosition = false;
    if (this.account.sharesPosition) this.position.start();
  }

  /** @param {string | null} text */
  #notify(text, milliseconds = NOTICE_MS) {
    this.notice = text;
    clearTimeout(this.#timers.notice);
    if (text && milliseconds < Infinity) this.#timers.notice = window.setTimeout(() => this.dismissNotice(), milliseconds);
  }

  /** @param {string} text */
  warn(text) {
    this.#notify(text);
    this.#changed();
  }

  dismissNotice() {
    this.#notify(null);
    this.#changed();
  }

  giveUpCrisis() {
    this.emergency.settle();
    this.#changed();
  }

  /** @param {"denied" | "revoked"} state @param {string} reason */
  #refuse(state, reason) {
    if (this.refusal) return;
    this.refusal = { state, reason };
    this.send({ type: "release" });
    play(state);
    if (this.#isLatched) this.release();
  }

  /** @param {Call} call */
  #selectionOf(call) {
    const channel = this.channels.find((channel) => channel.call?.call === call.call);
    return channel && { key: channel.key, people: channel.people };
  }

  /** @param {Call} call */
  #selectCall(call) {
    const selection = this.#selectionOf(call);
    if (selection) this.#choose(selection);
  }

  /** @param {{key: string, people: Party[]}} channel */
  #choose({ key, people }) {
    if (key !== this.account.selection?.key) this.release();
    this.account.selection = { key, people };
  }

  /** @param {Channel} channel */
  select(channel) {
    this.messages.target = null;
    this.#choose(channel);
    if (channel.group?.kind === "chat" && !channel.group.crisis) this.listen(channel, true);
    this.#changed();
  }

  /** @param {Channel} channel @param {boolean} isListening */
  listen({ group, call }, isListening) {
    if (group) {
      const others = (this.account.listening ?? []).filter((address) => address !== group.address);
      this.account.listening = isListening ? [...others, group.address] : others;
      if (isListening) this.send({ type: "call", group: group.address });
    }
    if (call && !isListening) this.hangUp(call);
    this.#changed();
  }

  /** @param {Party[]} people */
  callPeople(people) {
    this.#choose({ key: keyOf(people), people });
    if (this.link !== "ready") this.#notify("There is no connection, so the call was not made.");
    else if (!this.selected?.call) this.send({ type: "call", people: people.map((one) => one.address) });
    this.#changed();
  }

  /** @param {Call} call */
  answer(call) {
    this.speech.unmute();
    call.isAnswered = true;
    this.send({ type: "answer", call: call.call });
    this.#selectCall(call);
    this.#changed();
  }

  /** @param {Call} call */
  hangUp(call) {
    if (this.link !== "ready") return;
    if (call.floor.state !== "idle") this.release();
    if (call.raised) this.emergency.settle();
    this.calls.delete(call.call);
    this.#lost.delete(idOf(call));
    this.send({ type: "hang-up", call: call.call });
    this.#changed();
  }

  /** Why a press cannot work now. */
  get obstacle() {
    if (this.link !== "ready") return "There is no connection";
    if (!this.selected) return "Choose a group first";
    if (this.speech.microphone !== "ready") return "The microphone is not available";
    return this.speech.isConnected ? null : "Speech is not connected yet";
  }

  press() {
    if (this.isHeld) return;
    clearTimeout(this.#timers.refusal);
    [this.isHeld, this.refusal] = [true, null];
    const [channel, obstacle] = [this.selected, this.obstacle];
    // What the server has said of an earlier press says nothing of this one.
    for (const { floor } of this.calls.values()) floor.state = "idle";
    if (obstacle) this.#refuse("denied", obstacle);
    else if (channel?.call) this.send({ type: "press", call: channel.call.call });
    else this.send({ type: "call", group: channel?.group?.address, people: channel?.people.map((one) => one.address), press: true });
    this.#changed();
  }

  release() {
    if (!this.isHeld) return;
    [this.isHeld, this.#isLatched] = [false, false];
    this.speech.transmit(false);
    this.send({ type: "release" });
    this.#timers.refusal = window.setTimeout(() => {
      this.refusal = null;
      this.#changed();
    }, REFUSAL_MS);
    this.#changed();
  }

  /** For whoever cannot hold the button. It lets go by itself if the floor is refused. */
  toggle() {
    if (this.isHeld) return this.release();
    this.#isLatched = true;
    this.press();
  }

  raiseCrisis() {
    const channel = this.selected;
    this.emergency.settle();
    this.position.report();
    this.emergency.raise({ call: channel?.call?.call, group: channel?.group?.address });
    play("alarm");
    this.#changed();
  }

  /** @param {import("./alarms.js").Alarm} alarm */
  takeAlarm(alarm) {
    const call = alarm.isOver ? undefined : this.calls.get(alarm.call);
    const isSame = (/** @type {typeof alarm} */ other) => other.call === alarm.call && other.time === alarm.time;
    this.account.alarms = this.account.alarms.flatMap((other) => (!isSame(other) ? other : other.isOver ? [] : { ...other, isTaken: true }));
    if (call) return this.answer(call);
    if (alarm.raisers.length > 0) this.#choose({ key: keyOf(alarm.raisers), people: alarm.raisers });
    this.#changed();
  }

  /** @param {"automaticAnswer" | "barred" | "headset" | "sharesPosition"} name @param {boolean} value */
  set(name, value) {
    if (name === "sharesPosition" && this.account.sharesPosition && !value) this.account.mustWithdrawPosition = true;
    if (name === "sharesPosition" && value && this.notice === NO_POSITION) this.#notify(null);
    this.account[name] = value;
    if (name === "automaticAnswer" || name === "barred") this.#sendSettings();
    this.#changed();
  }

  #sendSettings() {
    this.send({ type: "settings", automatic_answer: this.account.automaticAnswer, barred: this.account.barred, messages: true });
  }

  stop() {
    Object.values(this.#timers).forEach(clearTimeout);
    [this.link, this.isHeld] = ["lost", false];
    this.emergency.settle();
    this.speech.stop();
    this.position.stop();
    repeat(null);
  }
}
