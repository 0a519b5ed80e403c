// The inbox's page in Chromium, with 5,000 messages and with two kinds of 25 MB message. It needs chromium on PATH.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { Mailer } from 'postwire';
import { launchBrowser } from '../../test/support/browser.js';
import { interleave, show, target } from '../harness.mjs';

const CLI = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const MESSAGES = 5000;
const PARAGRAPH = '<p>Some words of a long report.</p>\n';

async function fill(smtpUrl) {
  const mailer = new Mailer(smtpUrl, { from: 'Shop <shop@example.com>' });
  const send = (subject, content) => mailer.send({ to: 'ann@example.net', subject, ...content });
  await Promise.all(Array.from({ length: MESSAGES }, (_, n) => send(`Order ${n}.`, { html: PARAGRAPH.repeat(100) })));
  await send('Large file', {
    html: PARAGRAPH,
    attachments: [{ filename: 'a.bin', content: randomBytes(25 * 2 ** 20) }],
  });
  await send('Large HTML', { html: PARAGRAPH.repeat((25 * 2 ** 20) / PARAGRAPH.length), text: 'A report' });
  await send('Small', { html: PARAGRAPH });
  await mailer.disconnect();
}

/** Each figure is the time in milliseconds from an action until its result is on the page. */
async function usePage(browser, webUrl) {
  const page = await browser.newPage();
  const until = (selector, text) =>
    page.waitForFunction(([s, t]) => document.querySelector(s)?.textContent.startsWith(t), [selector, text]);
  const time = async (act, isDone) => {
    const start = performance.now();
    await act();
    await isDone();
    return performance.now() - start;
  };
  const open = (subject, key = 'j') =>
    time(
      () => page.keyboard.press(key),
      async () => {
        await until('#subject', subject);
        await page.frameLocator('iframe').locator('css=p >> nth=0').waitFor();
      },
    );
  const load = await time(
    () => page.goto(webUrl),
    () => until('.row .subject', 'Small'),
  );
  const [small, html, file] = [await open('Small'), await open('Large HTML'), await open('Large file')];
  const last = await open('Order 0.', 'End');
  const search = await time(
    () => page.fill('#search', '"order 4321."'),
    () => until('#count', '1 of'),
  );
  await page.close();
  return { load, search, small, last, file, html };
}

export default async function inbox() {
  const args = [CLI, 'inbox', '--port', '0', '--web-port', '0', '--json'];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] });
  let browser;
  try {
    const { smtpUrl, webUrl } = JSON.parse((await once(child.stdout, 'data'))[0]);
    await fill(smtpUrl);
    browser = await launchBrowser();
    const results = await interleave(['postwire'], () => usePage(browser, webUrl));
    show('The inbox with 5,000 messages, in ms: load, search, and open a small, the last and two 25 MB ones', results);
    const { load, search, file, html } = results.postwire;
    target('ms to load or search the list', Math.max(load, search), { under: 1000 });
    target('ms to open 25 MB', Math.max(file, html), { under: 2000 });
  } finally {
    await browser?.close();
    child.kill();
  }
}
