// One browser with one page, driven by tests/src/browser.rs: a JSON command on each line in, a JSON reply on each out.

import console from "node:console";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { URL } from "node:url";

const [target, kind, microphone, ...flags] = process.argv.slice(2);
const PATIENCE_MS = Number(process.env.BROWSER_PATIENCE_MS ?? 90000);
const WIDTHS = { phone: { width: 390, height: 760 }, desk: { width: 1366, height: 768 } };
const puppeteer = createRequire(`${target}/tools/`)("puppeteer-core");
const chromium = {
  executablePath: "/usr/bin/chromium",
  pipe: true,
  args: [
    ...(process.getuid() === 0 ? ["--no-sandbox"] : []),
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*, EXCLUDE 10.18.*, EXCLUDE 192.0.2.*",
    "--disable-gpu",
    "--allow-loopback-in-peer-connection",
    "--use-fake-device-for-media-stream",
    ...(microphone ? ["--use-fake-ui-for-media-stream", `--use-file-for-fake-audio-capture=${microphone}`] : ["--deny-permission-prompts"]),
    ...flags,
  ],
};
const firefox = {
  browser: "firefox",
  executablePath: "/usr/bin/firefox-esr",
  extraPrefsFirefox: {
    "media.navigator.streams.fake": true,
    "media.navigator.permission.disabled": true,
    // A machine with no sound card has no clock for audio otherwise.
    "media.cubeb.force_mock_context": true,
  },
};
const browser = await puppeteer.launch({ ...(kind === "firefox" ? firefox : chromium), acceptInsecureCerts: true, defaultViewport: WIDTHS.desk });

/** Runs in the page before its own scripts, and notes its connections, its players and its tones. */
function spy() {
  const seen = (globalThis.seen = { peers: [], players: [], notes: [], keys: {}, wakeLocks: 0 });
  const collect = (name, note) => {
    globalThis[name] = new Proxy(globalThis[name], {
      construct(type, given) {
        const made = new type(...given);
        note(made);
        return made;
      },
    });
  };
  collect("RTCPeerConnection", (peer) => seen.peers.push(peer));
  collect("Audio", (player) => seen.players.push(player));
  collect("OscillatorNode", (note) => seen.notes.push(note.frequency.value));
  const { mediaSession, wakeLock } = globalThis.navigator;
  if (mediaSession) mediaSession.setActionHandler = (action, handler) => (seen.keys[action] = handler);
  if (wakeLock) wakeLock.request = async () => ({ release: () => seen.wakeLocks--, count: seen.wakeLocks++ });
}

/** Runs in the page, and collects at 8 kHz what its players play. */
function startRecording() {
  const { seen, AudioContext } = globalThis;
  const context = new AudioContext();
  const tap = context.createScriptProcessor(8192, 1, 1);
  seen.players.filter((player) => player.srcObject && !player.paused).forEach((player) => context.createMediaStreamSource(player.srcObject).connect(tap));
  const parts = [];
  tap.onaudioprocess = ({ inputBuffer }) => parts.push(inputBuffer.getChannelData(0).slice());
  tap.connect(context.destination);
  seen.finish = async () => {
    const [all, step] = [parts.flatMap((part) => [...part]), context.sampleRate / 8000];
    await context.close();
    const mean = (at) => all.slice(at * step, (at + 1) * step).reduce((sum, sample) => sum + sample, 0) / step;
    return Array.from({ length: Math.floor(all.length / step) }, (_, at) => Math.round(mean(at) * 32000));
  };
}

let page;
const faults = [];
async function newTab() {
  page = await browser.newPage();
  page.setDefaultTimeout(PATIENCE_MS);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => /Content.Security.Policy/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => /^(https?:\/\/(127|10\.18|192\.0\.2)\.|blob:|data:)/.test(request.url()) || faults.push(request.url()));
  await page.evaluateOnNewDocument(spy);
}
await newTab();

async function until(what, look) {
  for (const end = Date.now() + PATIENCE_MS; Date.now() < end; await sleep(25)) {
    const found = await look().catch(() => null);
    if (found) return found;
  }
  throw new Error(`waited in vain for ${what}, on a page that says:\n${await page.evaluate("document.body.innerText")}`);
}

/** The control that a screen reader would announce by this name. Firefox's protocol finds none by that, so it goes by text. */
const control = (name, role = "button") =>
  until(`the ${role} ${name}`, () => page.$(kind === "firefox" ? `::-p-xpath(//button[.="${name}"])` : `::-p-aria([name=${JSON.stringify(name)}][role="${role}"])`));
const text = (selector) => page.$eval(selector, (node) => (node.checkVisibility() ? node.innerText : ""));

const commands = {
  open: (url) => page.goto(url).then(() => {}),
  newTab,
  preload: (path) => page.evaluateOnNewDocument(readFileSync(path, "utf8")).then(() => {}),
  toTab: async (position) => (page = (await browser.pages()).filter((one) => one.url() !== "about:blank")[position]).bringToFront(),
  reload: () => page.reload().then(() => {}),
  evaluate: (expression) => page.evaluate(expression),
  until: (expression) => until(expression, () => page.evaluate(expression)),
  shows: (selector, words) => until(`"${words}" in ${selector}`, async () => (await text(selector)).includes(words)),
  lacks: (selector, words) => until(`no "${words}" in ${selector}`, async () => !(await text(selector)).includes(words)),
  click: async (name, role) => (await control(name, role)).click(),
  fill: (selector, words) => page.locator(selector).fill(words),
  upload: async (selector, path) => (await page.$(selector)).uploadFile(path),
  async hold(name) {
    await (await control(name)).hover();
    await page.mouse.down();
  },
  /** Allows the page to know where the device is, and puts it there. */
  async moveTo(latitude, longitude) {
    await browser.defaultBrowserContext().overridePermissions(new URL(page.url()).origin, ["geolocation", "microphone"]);
    await page.setGeolocation({ latitude: Number(latitude), longitude: Number(longitude), accuracy: 12 });
  },
  letGo: () => page.mouse.up(),
  touch: async (name) => void (await (await control(name)).touchStart()),
  lift: () => page.touchscreen.touchEnd(),
  keyDown: (key) => page.keyboard.down(key),
  keyUp: (key) => page.keyboard.up(key),
  record: () => page.evaluate(startRecording),
  recording: () => page.evaluate("seen.finish()"),
  /** Of the newest connection. */
  statistics: () => page.evaluate("seen.peers.at(-1).getStats().then((all) => [...all.values()])"),
  async installErrors() {
    return (await (await page.createCDPSession()).send("Page.getInstallabilityErrors")).installabilityErrors;
  },
  /** Returns the widths at which something sticks out sideways. */
  async photograph(name) {
    const overflowing = [];
    for (const [width, viewport] of Object.entries(WIDTHS)) {
      await page.setViewport(viewport);
      await sleep(100);
      await page.screenshot({ path: `${target}/radio/${name}-${width}.png` });
      if (await page.evaluate("[document.documentElement, ...document.querySelectorAll('#lists, #banners, dialog')].some((node) => node.scrollWidth > node.clientWidth)")) overflowing.push(width);
    }
    return overflowing;
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...given] = JSON.parse(line);
  const reply = await commands[name](...given).then((value) => ({ value }), (error) => ({ error: error.message }));
  console.log(JSON.stringify(faults.length > 0 ? { error: faults.join("\n") } : reply));
}
await browser.close();
