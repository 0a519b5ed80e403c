import { existsSync } from 'node:fs';
import path from 'node:path';
import { chromium } from 'playwright-core';

/** The browser that CHROMIUM names, or else the chromium on PATH. */
export function findChromium() {
  const onPath = (process.env.PATH ?? '').split(path.delimiter).map((folder) => path.join(folder, 'chromium'));
  const found = process.env.CHROMIUM ?? onPath.find((file) => existsSync(file));
  if (!found) throw new Error('This needs chromium. Install it, or set CHROMIUM to its path.');
  return found;
}

export function launchBrowser() {
  // These keep the browser itself off the network.
  const args = ['gpu', 'quic', 'background-networking', 'component-update', 'sync'].map((name) => `--disable-${name}`);
  return chromium.launch({ executablePath: findChromium(), args });
}
