// Drives the console of a server that tests/peers/browser.rs has set up, from that server's folder.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import console from "node:console";
import { existsSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";

const [address, target, tasks, HOSTILE] = process.argv.slice(2);
const PATIENCE_MS = Number(process.env.BROWSER_PATIENCE_MS ?? 90000);
const TABS = ["sessions", "calls", "users", "groups", "plugins", "tables", "history", "recordings", "changes"];
const puppeteer = createRequire(`${target}/tools/`)("puppeteer-core");
const browser = await puppeteer.launch({
  executablePath: "/usr/bin/chromium",
  pipe: true,
  args: ["--no-sandbox", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  defaultViewport: { width: 1366, height: 768 },
});
const page = await browser.newPage();
const faults = [];
page.setDefaultTimeout(PATIENCE_MS);
page.on("pageerror", (error) => faults.push(error.message));
page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
page.on("request", (request) => (new RegExp(`^(${address}|blob:|data:)`).test(request.url()) && !request.url().endsWith("/x")) || faults.push(request.url()));
page.on("dialog", (dialog) => (dialog.type() === "confirm" || faults.push(dialog.message()), dialog.accept()));

async function until(what, look) {
  for (const end = Date.now() + PATIENCE_MS; Date.now() < end; await sleep(50)) if (await look()) return;
  throw new Error(`waited in vain for ${what}, on a page that says:\n${await page.evaluate("document.body.innerText")}`);
}

const has = (selector, text) => page.$$eval(selector, (nodes, text) => nodes.some((node) => node.checkVisibility() && node.textContent.includes(text)), text);
const shows = (selector, text) => until(`"${text}" in ${selector}`, () => has(selector, text));
const lacks = (selector, text) => until(`no "${text}" in ${selector}`, async () => !(await has(selector, text)));
const api = async (path) => (await globalThis.fetch(`${address}/api/v1/${path}`, { headers: { Authorization: "Bearer s3cret" } })).json();
const fill = (name, text) => page.locator(`dialog [name="${name}"]`).fill(text);
const tick = (name) => page.locator(`dialog [name="${name}"]`).click();
const choose = async (file) => (await page.waitForSelector("dialog [type=file]")).uploadFile(file);
const closed = () => lacks("dialog", "");
const played = () => page.waitForFunction((player) => player.ended && player.duration > 0.4 && !(player.currentTime = 0), {}, audio);

/** Clicks the control with this text, within the first of `places` that holds the text `near`. */
function click(text, places = "body", near = "") {
  const inPage = (places, text, near) => {
    const controls = places.filter((place) => place.textContent.includes(near)).flatMap((place) => [...place.querySelectorAll("button, a, summary")]);
    const control = controls.find((one) => one.textContent === text && one.checkVisibility() && !one.disabled);
    control?.click();
    return !!control;
  };
  return until(`the control ${text}`, () => page.$$eval(places, inPage, text, near));
}

async function submit(text) {
  await click(text, "dialog");
  await closed();
}

async function open(tab) {
  await page.locator(`header a[href='#${tab}']`).click();
  await page.waitForSelector(`main[data-tab=${tab}]`);
}

async function signIn(token) {
  await page.locator("#token").fill(token);
  await page.locator("#login button").click();
}

async function downloaded(name) {
  await until(name, () => existsSync("downloads") && readdirSync("downloads").some((file) => file.endsWith(name)));
  return readFileSync(`downloads/${readdirSync("downloads").find((file) => file.endsWith(name))}`);
}

/** Saves the page at both widths, and checks that it fits them. */
async function photograph(name) {
  for (const [width, height] of [[390, 760], [1366, 768]]) {
    await page.setViewport({ width, height });
    await page.screenshot({ path: `${target}/console/${name}-${width}.png` });
    const sticksOut = await page.$$eval("html, dialog[open], .card:not(.call)", (nodes) => nodes.some((node) => node.scrollWidth > node.clientWidth));
    if (sticksOut) faults.push(`${name} does not fit ${width} px`);
  }
}

async function live() {
  await shows(".talking .person", `Ann ${HOSTILE}`);
  await shows(".session h2", "recorded");
  await until("talk in the chart", async () => !(await page.$eval(".chart:nth-child(2) b", (total) => total.textContent === "0 s")));
  await photograph("sessions");
  await click("Revoke the floor");
  await shows(".session", "the floor is free");
  await click("Announce");
  await choose("0.wav");
  await submit("Play");

  await open("calls");
  await page.locator(".calls a:has(.bad)").click();
  await shows(".why", "<b>quiet</b> hours");
  await photograph("refused");
  await page.locator(".calls a").click();
  await shows(".call h2", "fire");
  for (const name of ["ann", "bob", "cat"]) await shows(".asked", `floor-policy · ${name}`);
  await photograph("calls");
  await page.locator("summary").click();
  await shows("details[open] pre", "INVITE sip:fire@poc.example");

  await open("plugins");
  await shows(".step code", "manual");
  await photograph("plugins");

  await open("history");
  await shows("tr", "Announcement");
  await shows(".text", "<script>alert(1)</script>");
  await click("Play", "tr", "Ann <");
  await played();
  await photograph("history");
  await click("Download", "tr", "Announcement");
  assert.equal((await downloaded(".wav")).toString("latin1", 0, 4), "RIFF");
  await click("Delete", "tr", "<script>");
  await lacks(".text", "<script>");
  await page.locator("tr a").click();
  await click("Delete all");
  await shows(".empty", "Nothing is found");

  await open("recordings");
  await click("Play");
  await played();
  await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value: "dark" }]);
  await photograph("recordings");
  await click("Delete");
  await shows(".empty", "recorded nothing");

  await open("sessions");
  await click("End");
  await shows(".empty", "No session is up");
  await open("groups");
  await click("Call", "tr", "fire@");
  await shows(".session li", "bob@");
  await click("Expel", "li", "cat@");
  await lacks(".session li", "cat@");
}

async function people() {
  await open("users");
  await click("Add a user");
  await fill("address", "bob");
  await fill("name", `Eve ${HOSTILE}`);
  await fill("password", "secret");
  await click("Save");
  await shows(".problem", "exists already");
  await fill("address", "eve");
  await photograph("add-user");
  await submit("Save");
  await click("Edit", "tr", `Eve ${HOSTILE}`);
  await tick("network_box");
  await page.select("[name=network_box_rule]", "refused");
  await submit("Save");
  await shows("tr", "box, password");
  assert.equal((await api("users/sip:eve@poc.example")).network_box_rule, "refused");
  await click("View", "tr", "bob@");
  await shows("dialog", "can be changed only there");
  assert(!(await has("dialog button", "Save")));
  await submit("Close");

  await click("Invite", "tr", "eve@");
  await (await page.waitForSelector(".qr")).screenshot({ path: "code.png" });
  assert.equal(execFileSync("zbarimg", ["-q", "--raw", "--nodbus", "code.png"]).toString().trim(), await page.$eval(".link", (link) => link.textContent));
  await photograph("invitation");
  await submit("Close");
  await click("Devices", "tr", "cat@");
  await shows("dialog", "SIP device");
  await photograph("devices");
  await click("Sign out", "dialog");
  await shows("dialog", "No device");
  await submit("Close");

  writeFileSync("wrong.csv", "address,wps\nzoe,high\n");
  writeFileSync("staff.csv", `Name;Address\r\n=1+1;eve\r\n${Array.from({ length: 60 }, (_, number) => `${"W".repeat(70)};w${number}\r\n`).join("")}`);
  for (const [file, outcome, end] of [["wrong.csv", "not a whole number", "Close"], ["staff.csv", "adds 60 users, changes 1", "Import"]]) {
    await click("Import");
    await choose(file);
    await click("Preview");
    await shows("dialog", outcome);
    assert.equal((await api("status")).users, 6);
    await photograph("import");
    await submit(end);
  }
  await shows("h2", "66 users");
  await photograph("users");
  await click("Next page");
  await shows("tr", "w9@");
  await click("Export");
  assert((await downloaded("users.csv")).includes(`"sip:eve@poc.example","'=1+1"`));
  await page.locator("#search").fill("=1+");
  await lacks("tr", "w9@");
  await click("Remove", "tr", "eve@");
  await shows(".empty", "No user is found");

  await open("groups");
  await click("Add a group");
  await fill("address", "night");
  await fill("name", `Night ${HOSTILE}`);
  await fill("members", "ann, bob\nw1");
  await submit("Save");
  await click("Edit", "tr", "night@");
  await tick("record");
  await submit("Save");
  const { members, record } = await api("groups/sip:night@poc.example");
  assert.deepEqual([members.length, record], [3, true]);
  await shows("tr:has(.warn)", "night@");
  await photograph("groups");
  await click("Remove", "tr", "night@");
  await lacks("tr", "night@");
}

async function plugins() {
  await open("plugins");
  await click("Upload a plugin");
  await choose("closed.wasm");
  await choose("careful.wasm");
  await click("Replay recent decisions");
  await shows(".replay", "automatic → manual");
  assert.equal((await api("plugins")).length, 1);
  await photograph("replay");
  await submit("Upload");
  await shows("tr", "shadow");
  const [{ sha256 }] = await api("plugins");
  await click("Mode");
  await page.select("dialog select", "canary");
  await fill("percent", "35");
  await submit("Save");
  await click("Settings", "tr", "careful");
  await click("Add a key");
  await fill("key", HOSTILE);
  await fill("value", "1");
  await submit("Save");
  assert.deepEqual((await api("plugins/careful/settings")).settings, { [HOSTILE]: "1" });
  await click("Upload a plugin");
  await fill("name", "careful");
  await choose("closed.wasm");
  await submit("Upload");
  await click("Roll back");
  await shows("tr", `canary 35%${sha256.slice(0, 12)}`);
  await click("Remove");
  await lacks("tr", "careful");

  await open("tables");
  writeFileSync("roster.csv", "ann,day\nbob,night\n");
  await click("Upload a table");
  await choose("roster.csv");
  await submit("Upload");
  await click("roster");
  await click("Add a row");
  await fill("key", HOSTILE);
  await fill("value", "late");
  await submit("Save");
  await click("Edit", "tr", HOSTILE);
  await fill("value", "early");
  await submit("Save");
  await click("Delete", "tr", "bob");
  await lacks("tr", "night");
  assert.deepEqual((await api("tables/roster/rows")).map(({ key, value }) => [key, value]), [[HOSTILE, "early"], ["ann", "day"]]);
  await photograph("tables");
  await click("Remove");
  await shows(".empty", "There is no table");
}

async function managing() {
  await people();
  await plugins();
  await open("changes");
  await shows("tr", "changed: network_box");
  await photograph("changes");
  await click("Sign out", "header");
  await page.waitForSelector("#login", { visible: true });
  await signIn("look");
  await shows("#summary", "read-only");
  for (const tab of TABS) {
    await open(tab);
    await shows("#crises", `Crisis in Fire ${HOSTILE}`);
    const controls = await page.$$eval("main button", (all) => all.filter((one) => one.checkVisibility()).map((one) => one.textContent));
    assert.deepEqual(controls.filter((text) => !["Devices", "View", "Export", "Settings", "Play", "Download"].includes(text)), []);
  }
}

let audio;
try {
  mkdirSync(`${target}/console`, { recursive: true });
  await (await page.createCDPSession()).send("Browser.setDownloadBehavior", { behavior: "allow", downloadPath: `${process.cwd()}/downloads` });
  await page.goto(address);
  audio = await page.$("audio");
  await signIn("s3cret");
  await { live, managing }[tasks]();
  assert.deepEqual(faults, []);
  console.log("the console works");
} finally {
  await browser.close();
}
