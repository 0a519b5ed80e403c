// The inbox's page in a real browser.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { openInbox, PIXEL } from '../inbox/inbox-kit.js';
import { findChromium, launchBrowser } from '../support/browser.js';

let browser;
beforeAll(async () => void (browser = await launchBrowser()));
afterAll(() => browser?.close());

const soon = (read) => expect.poll(read, { timeout: 30_000 });

async function openPage(options) {
  const inbox = await openInbox();
  const context = await browser.newContext(options);
  const page = await context.newPage();
  const errors = [];
  page.on('pageerror', (error) => errors.push(error));
  onTestFinished(async () => {
    await context.close();
    expect(errors).toEqual([]);
  });
  await page.goto(inbox.webUrl);
  return {
    inbox,
    page,
    frame: page.frameLocator('iframe'),
    press: (name) => page.getByRole('button', { name }).click(),
    row: (hasText) => page.getByRole('option').filter({ hasText }),
    subjects: () => page.locator('.row .subject').allTextContents(),
    textOf: (selector) => soon(() => page.locator(selector).innerText()),
    tab: async (name) => {
      await page.getByRole('tab', { name }).click();
      return page.getByRole('tabpanel').innerText();
    },
    download: async (name) => {
      const [file] = await Promise.all([page.waitForEvent('download'), page.getByRole('link', { name }).click()]);
      return { name: file.suggestedFilename(), text: readFileSync(await file.path(), 'utf8') };
    },
  };
}

/** Another site, on loopback. It counts connections too, since a preconnect makes no request. */
async function startOtherSite() {
  const site = { connections: 0, requests: [] };
  const server = createServer(({ url }, response) => {
    site.requests.push(url);
    if (url.endsWith('.png')) response.end(PIXEL);
    else response.writeHead(200, { 'content-type': 'text/html' }).end('<title>Another site</title>');
  });
  server.on('connection', () => site.connections++);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return Object.assign(site, { url: `http://127.0.0.1:${server.address().port}` });
}

test('the list is live, and has search, unread marks, delete and clear', async () => {
  const { inbox, page, press, row, subjects, textOf } = await openPage();
  await textOf('.welcome').toContain(`SMTP_URL=${inbox.smtpUrl}`);
  for (const subject of ['Apples', 'Pears', 'Plums']) await inbox.send({ subject });
  await soon(subjects).toEqual(['Plums', 'Pears', 'Apples']);
  await row('Pears').click();
  await textOf('#count').toBe('3 messages, 2 unread');
  expect([await page.title(), await row('Pears').getByLabel('Unread').isVisible()]).toEqual([
    '(2) postwire inbox',
    false,
  ]);
  await page.reload();
  await textOf('#subject').toBe('Pears');
  await press('Mark as unread');
  await row('Pears').getByLabel('Unread').waitFor();

  await page.getByLabel('Search').fill('apple');
  await soon(subjects).toEqual(['Apples']);
  for (const subject of ['Figs', 'Pineapples']) await inbox.send({ subject });
  await soon(subjects).toEqual(['Pineapples', 'Apples']);
  await row('Pineapples').click();
  await press(/^Delete$/);
  await textOf('#subject').toBe('Apples');
  await page.getByLabel('Search').fill('');
  await soon(subjects).toEqual(['Figs', 'Plums', 'Pears', 'Apples']);

  await press('Clear all');
  await press('Delete all');
  await page.getByText('No mail yet').waitFor();
  expect(await inbox.list()).toEqual([]);
  await inbox.close();
  await textOf('#status').toBe('Offline');
});

test('a message is shown in every view, and can be downloaded', async () => {
  const { inbox, page, frame, press, row, tab, download } = await openPage();
  const requested = [];
  page.on('request', (request) => requested.push(new URL(request.url()).origin));
  await page.reload();
  await inbox.send({
    subject: 'Grüße',
    bcc: 'hidden@example.net',
    html: '<h1>Hello {{ name }}</h1><img src="cid:logo"><a href="https://example.com/?a=1&amp;b=2">Shop</a>',
    text: 'Plain words',
    attachments: [
      { filename: 'logo.png', cid: 'logo', content: PIXEL },
      { filename: 'reçu.csv', content: Buffer.from('a,b') },
    ],
  });
  await row('Grüße').click();
  await soon(() => frame.locator('img').evaluate((image) => image.naturalWidth)).toBe(1);
  const width = async () => (await page.locator('iframe').boundingBox()).width;
  await press('Phone width');
  expect(await width()).toBe(375);
  await press('Desktop width');
  expect(await width()).toBeGreaterThan(700);
  expect(await tab('Text')).toContain('Plain words');
  expect(await tab('Headers')).toMatch(/MAIL FROM\s+shop@example.com.*Bcc\s+hidden@example.net.*Subject\s+Grüße/s);
  expect(await tab('Source')).toContain('Content-Type: multipart/');
  expect(await tab('Links')).toMatch(/Shop\s+https:\/\/example.com\/\?a=1&b=2/);
  expect(await tab('Checks')).toContain('merge tag "{{ name }}"');
  expect(await download('reçu.csv')).toEqual({ name: 'reçu.csv', text: 'a,b' });
  expect(await download('Download .eml')).toEqual({ name: 'Grüße.eml', text: expect.stringContaining('Message-ID') });
  expect(new Set(requested)).toEqual(new Set([inbox.webUrl]));
});

test('the buttons make the next message fail', async () => {
  const { inbox, page, press, subjects, textOf } = await openPage();
  const outcomes = {
    'Unknown user': { code: 'RECIPIENTS_REJECTED', retryable: false },
    'Try again later': { reply: { code: 451 }, retryable: true },
    'Connection lost after the last byte': { maybeDelivered: true },
  };
  for (const [name, outcome] of Object.entries(outcomes)) {
    await press('Make it fail');
    await press(name);
    await textOf('#planned-text').toContain(`${name} (once)`);
    await expect(inbox.send({ subject: name })).rejects.toMatchObject(outcome);
    await page.locator('#planned').waitFor({ state: 'hidden' });
  }
  await press('Make it fail');
  await page.getByLabel('Keep failing').check();
  await press('Refused as spam');
  await textOf('#planned-text').toContain('every time');
  await press('Cancel failures');
  await page.locator('#planned').waitFor({ state: 'hidden' });
  await inbox.send({ subject: 'Fine' });
  await soon(subjects).toEqual(['Fine', 'Connection lost after the last byte']);
});

test('it works by keyboard', async () => {
  const { inbox, page, subjects, textOf } = await openPage();
  for (const subject of ['One', 'Two', 'Three']) await inbox.send({ subject });
  await soon(subjects).toHaveLength(3);
  const steps = { ArrowDown: 'Three', End: 'One', k: 'Two', Delete: 'One' };
  for (const [key, subject] of Object.entries(steps)) {
    await page.keyboard.press(key);
    await textOf('#subject').toBe(subject);
  }
  await page.keyboard.press('Enter');
  await textOf(':focus').toBe('One');
  for (const key of ['Tab', 'Tab', 'Tab', 'Tab', 'ArrowRight']) await page.keyboard.press(key);
  await textOf('#panel').toContain('RCPT TO');
  await page.keyboard.type('/three');
  await soon(subjects).toEqual(['Three']);
  expect(await inbox.list()).toHaveLength(2);
});

test('a narrow, dark window shows one pane at a time', async () => {
  const { inbox, page, press, row } = await openPage({ viewport: { width: 360, height: 640 }, colorScheme: 'dark' });
  await inbox.send({ subject: 'Long'.repeat(50) });
  await row('Long').click();
  await page.getByRole('tabpanel').waitFor();
  expect(await page.getByRole('listbox').isVisible()).toBe(false);
  const look = () => [document.documentElement.scrollWidth, getComputedStyle(document.body).backgroundColor];
  expect(await page.evaluate(look)).toEqual([360, 'rgb(24, 27, 35)']);
  await press('Back to the list');
  expect([await row('Long').isVisible(), await page.getByRole('tabpanel').isVisible()]).toEqual([true, false]);
});

test('hostile HTML does nothing, and remote pictures wait for a click', async () => {
  const { inbox, page, frame, press, row } = await openPage();
  const site = await startOtherSite();
  const { url } = site;
  const script = `document.title='ran';fetch('${url}/script');fetch('/api/reset',{method:'POST'})`;
  const route = await inbox.send({
    text: 'Hostile',
    html: `<meta http-equiv="refresh" content="0;url=${url}/refresh"><base href="${url}/" target="_top">
      ${['preconnect', 'dns-prefetch', 'prefetch', 'stylesheet'].map((rel) => `<link rel=${rel} href=${url}/${rel}>`).join('')}
      <style>@import "${url}/import"; @font-face { font-family: f; src: url(${url}/font) } h1 { font-family: f }
        h1 { background: u\\72l(${url}/escaped.png) }</style>
      <h1>Shown</h1><script>${script}</script><img src="x" onerror="${script}"><svg onload="${script}"></svg>
      <svg><style><link rel=preconnect href=${url}></style></svg>
      <iframe src="${url}/frame"></iframe><iframe srcdoc="<link rel=preconnect href=${url}>"></iframe>
      <object data="${url}/object"></object><video autoplay src="${url}/video"></video>
      <form method="post" action="${inbox.webUrl}/api/reset"><button>Submit</button></form>
      <a href="javascript:${script}">Script</a> <a href="${url}/link" target="_top" ping="${url}/ping">Link</a>
      <img id="remote" src="${url}/remote.png">`,
  });
  await row('Hello').click();
  await frame.getByText('Submit').click();
  await frame.getByText('Script', { exact: true }).click();
  const reach = await frame.locator('h1').evaluate(() => [window.origin, document.title]);
  // The HTML is as harmless in a tab of its own.
  const alone = await page.context().newPage();
  await alone.goto(`${inbox.webUrl}${route}/html`);
  expect([reach, await alone.evaluate(() => [window.origin, document.title])]).toEqual([
    ['null', ''],
    ['null', ''],
  ]);
  await alone.close();
  expect([site.connections, (await inbox.list()).length]).toEqual([0, 1]);

  await press('Load pictures');
  await soon(() => frame.locator('#remote').evaluate((image) => image.naturalWidth)).toBe(1);
  expect(site.requests.filter((path) => !path.endsWith('.png'))).toEqual([]);
  const [opened] = await Promise.all([
    page.context().waitForEvent('page'),
    frame.getByRole('link', { name: 'Link' }).click(),
  ]);
  await opened.waitForURL(`${url}/link`);
  expect([await opened.evaluate(() => window.opener), new URL(page.url()).origin]).toEqual([null, inbox.webUrl]);
  expect(site.requests).not.toContain('/ping');
});

test('a hostile subject, sender and file name stay text', async () => {
  const { inbox, page, row, tab, textOf, download } = await openPage();
  const markup = '<img id=injected src=x onerror=alert(1)>';
  await inbox.sendRaw([
    `From: "${markup}" <a@example.com>`,
    `Subject: ${markup}`,
    'Content-Type: multipart/mixed; boundary=b\r\n\r\n--b\r\n',
    markup,
    '--b\r\nContent-Type: text/html',
    `Content-Disposition: attachment; filename="../../${markup}.html"\r\n`,
    '<script>alert(1)</script>\r\n--b--',
  ]);
  await row(markup).click();
  await textOf('#subject').toBe(markup);
  for (const name of ['Text', 'Headers', 'Source']) {
    expect([await tab(name), await page.locator('#injected').count()]).toEqual([expect.stringContaining(markup), 0]);
  }
  expect(await download('injected')).toEqual({
    name: '_img id=injected src=x onerror=alert(1)_.html',
    text: '<script>alert(1)</script>',
  });
});

test('another site can neither read nor change the mail', async () => {
  const { inbox, page } = await openPage();
  const route = await inbox.send();
  await page.goto((await startOtherSite()).url);
  const outcomes = await page.evaluate(async (api) => {
    await fetch(`${api}/reset`, { method: 'POST', mode: 'no-cors' }).catch(() => {});
    const calls = ['GET', 'DELETE'].map((method) => fetch(`${api}/messages`, { method }));
    return (await Promise.allSettled(calls)).map(({ status }) => status);
  }, `${inbox.webUrl}/api`);
  expect([outcomes, (await inbox.call(route)).status]).toEqual([['rejected', 'rejected'], 200]);
});

test('5,000 messages and a 25 MB one leave the page small', async () => {
  const { inbox, page, row, tab, textOf } = await openPage();
  const send = (_, n) => inbox.mailer.send({ to: 'ann@example.net', subject: `No. ${n}.`, text: 'Hi' });
  await Promise.all(Array.from({ length: 5000 }, send));
  await inbox.send({ subject: 'Huge', html: '<p>Some words of a long report.</p>\n'.repeat(700_000), text: 'Report' });
  await textOf('#count').toContain('5,001 messages');
  await row('Huge').click();
  await page.getByRole('button', { name: 'Show all' }).waitFor();
  expect((await tab('Source')).length).toBeLessThan(300_000);
  await page.getByRole('listbox').press('End');
  await textOf('#subject').toBe('No. 0.');
  expect([await row('No. 0.').isVisible(), (await page.getByRole('option').count()) < 40]).toEqual([true, true]);
});

test('the sign-up example passes, and is the one in the manual', async () => {
  const inbox = await openInbox();
  const app = spawn(process.execPath, ['examples/playwright/app.js'], { env: { PORT: '0', SMTP_URL: inbox.smtpUrl } });
  onTestFinished(() => void app.kill());
  const [APP_URL] = /http\S+/.exec((await once(app.stdout, 'data'))[0]);
  const env = { ...process.env, APP_URL, INBOX_URL: inbox.webUrl, CHROMIUM: findChromium() };
  const { stdout } = await promisify(execFile)(process.execPath, ['examples/playwright/signup.js'], { env });
  expect(stdout).toMatch(/pass 1/);
  const code = readFileSync('examples/playwright/signup.js', 'utf8').replace(/^(?:\/\/.*\n)+/, '');
  expect(readFileSync('docs/testing.md', 'utf8')).toContain(code);
});
