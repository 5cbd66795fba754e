// What the radio asks of the device: a screen that stays on, and the key of a headset.

/** @type {Promise<WakeLockSentinel | void> | null} */
let wakeLock = null;

/** The browser takes the lock away whenever the page is hidden. @param {boolean} isWanted */
export function keepAwake(isWanted) {
  if (isWanted && !document.hidden) {
    wakeLock ??= navigator.wakeLock?.request("screen").catch(() => {});
  } else {
    wakeLock?.then((lock) => lock?.release());
    wakeLock = null;
  }
}

/** A browser gives media keys only to a page that has played something of five seconds or more. */
function silence() {
  const [rate, samples] = [8000, 48000];
  const format = [16, 0x10001, rate, rate, 0x80001];
  const parts = ["RIFF", Uint32Array.of(36 + samples), "WAVEfmt ", Uint32Array.from(format), "data", Uint32Array.of(samples)];
  const player = new Audio(URL.createObjectURL(new Blob([...parts, new Uint8Array(samples).fill(128)], { type: "audio/wav" })));
  return Object.assign(player, { loop: true });
}

/** @type {HTMLAudioElement | null} */
let player = null;

/**
 * A headset's key reaches a page as play or pause, with no release. So it plays while the user talks.
 * Only play starts talking, since the system sends pause for its own reasons, as when a headset is pulled out.
 * @param {import("./radio.js").Radio | null} radio
 */
export function followHeadset(radio) {
  const session = navigator.mediaSession;
  if (!session || (!player && !radio?.account.headset)) return;
  const isOn = !!radio?.account.headset;
  session.setActionHandler("play", isOn ? () => radio.isHeld || radio.toggle() : null);
  session.setActionHandler("pause", isOn ? () => radio.release() : null);
  session.playbackState = !isOn ? "none" : radio.isHeld ? "playing" : "paused";
  if (!player) {
    const made = (player = silence());
    session.metadata = new MediaMetadata({ title: "Radio" });
    made.play().then(() => made.pause(), () => (player = null));
  } else if (isOn && radio.isHeld) {
    player.play().catch(() => {});
  } else if (player.played.length > 0) {
    player.pause();
  }
}
