// Drives the pointer demo in headless Chromium, checks what it shows, and saves a screenshot.
//
//     npm install --no-package-lock && npm run drive -- [SCREENSHOT.png]
//
// Chromium is found on PATH, or at $CHROMIUM.

import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chromium } from "playwright-core";

const root = new URL("../..", import.meta.url);
const server = spawn("cargo", ["run", "--quiet", "--release", "--example", "pointer"], { cwd: root, stdio: ["ignore", "pipe", "inherit"] });
let browser;

/** @returns {Promise<number[]>} the RMS errors that a page shows */
const errors = async (page) => (await page.textContent("#status")).match(/\d+\.\d/g).map(Number);

try {
  const stopped = once(server, "exit").then(() => "the server did not start");
  const greeting = String(await Promise.race([once(server.stdout, "data"), stopped]));
  const address = greeting.match(/http:\S+/)?.[0] ?? assert.fail(greeting);
  const executablePath = process.env.CHROMIUM ?? execSync("command -v chromium || command -v chromium-browser").toString().trim();
  browser = await chromium.launch({ executablePath, args: ["--disable-background-networking", "--disable-component-update"] });

  const [desk, phone] = [
    await browser.newPage({ viewport: { width: 1100, height: 560 } }),
    await browser.newPage({ viewport: { width: 390, height: 700 }, hasTouch: true }),
  ];
  for (const page of [desk, phone]) {
    page.on("pageerror", (error) => assert.fail(error));
    await page.goto(address);
  }
  await desk.check("#lag");
  await phone.fill("#noise", "2");
  await phone.touchscreen.tap(200, 400);

  // A figure of eight, paced by the clock so that a slow machine draws the same one.
  for (const start = Date.now(); Date.now() - start < 5000; ) {
    const angle = (Date.now() - start) / 620;
    await desk.mouse.move(550 + 440 * Math.sin(angle), 280 + 170 * Math.sin(2 * angle));
  }
  const [readings, estimate, smoothed] = await errors(desk);
  if (process.argv[2]) await desk.screenshot({ path: process.argv[2] });
  const [quietReadings, quietEstimate] = await errors(phone);
  console.log({ readings, estimate, smoothed, quietReadings, quietEstimate });

  assert.ok(smoothed < estimate && smoothed < 0.7 * readings, "smoothing should beat the filter and the readings");
  assert.ok(readings > 15 && quietReadings < 4 && quietEstimate < 4, "each tab should keep its own noise and path");
} finally {
  await browser?.close();
  server.kill();
}
