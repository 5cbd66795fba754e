// Drives the console of the server that tests/peers/browser.rs has set up.

import assert from "node:assert/strict";
import console from "node:console";
import { mkdirSync } from "node:fs";
import { createRequire } from "node:module";
import process from "node:process";

const [address, target] = process.argv.slice(2);
const puppeteer = createRequire(`${target}/tools/`)("puppeteer-core");
const browser = await puppeteer.launch({
  executablePath: "/usr/bin/chromium",
  pipe: true,
  args: ["--no-sandbox", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  defaultViewport: { width: 1360, height: 820 },
});
try {
  const page = await browser.newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
  page.on("request", (request) => new RegExp(`^(${address}|blob:|data:)`).test(request.url()) || faults.push(request.url()));
  page.on("dialog", (dialog) => dialog.accept());
  const shows = (selector, text) => page.waitForSelector(`${selector}::-p-text(${JSON.stringify(text)})`);
  const click = (selector) => page.locator(selector).click();
  mkdirSync(`${target}/console`, { recursive: true });
  const photograph = (name) => page.screenshot({ path: `${target}/console/${name}.png` });

  await page.goto(address);
  await page.locator("#token").fill("s3cret");
  await click("#login button");
  await shows(".talking .person", "ann");
  await photograph("sessions");

  await click("a[href='#calls']");
  await click(".calls a:has(.bad)");
  await shows(".why", "<b>quiet</b> hours");
  await shows(".why b", "quiet-hours");
  await photograph("refused");
  await click(".calls a");
  await shows(".call h2", "fire");
  await shows(".decision", "floor-policy");
  assert.equal((await page.$$(".party")).length, 4);
  await photograph("ladder");
  await click("summary");
  await shows("details[open] pre", "INVITE sip:fire@poc.example");

  await click("a[href='#plugins']");
  await shows(".step code", "manual");
  await photograph("plugins");
  await page.select("select", "enforce");
  await page.reload();
  assert.equal(await (await page.waitForSelector("select")).evaluate((choice) => choice.value), "enforce");

  await click("a[href='#recordings']");
  await click("button::-p-text(Play)");
  const audio = await page.waitForSelector("audio");
  await page.waitForFunction((player) => player.ended && player.duration > 0.4, {}, audio);
  await page.emulateMediaFeatures([{ name: "prefers-color-scheme", value: "dark" }]);
  await photograph("recordings");

  await click("a[href='#sessions']");
  await click(".session h2 button");
  await shows(".empty", "No session is up");
  assert.deepEqual(faults, []);
  console.log("the console works");
} finally {
  await browser.close();
}
