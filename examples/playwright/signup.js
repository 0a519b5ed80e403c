// Signs up in a browser, and follows the link in the confirmation mail. Run each line in a terminal of its own:
//
//   npx postwire inbox
//   node examples/playwright/app.js
//   CHROMIUM=$(which chromium) node examples/playwright/signup.js
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { chromium } from 'playwright-core';
import { TestServer } from 'postwire/testing';

const { APP_URL = 'http://127.0.0.1:3000', INBOX_URL = 'http://127.0.0.1:8025', CHROMIUM } = process.env;

await test('a visitor signs up and confirms the address', async (t) => {
  const inbox = await TestServer.connect(INBOX_URL);
  const browser = await chromium.launch({ executablePath: CHROMIUM });
  t.after(() => browser.close());
  const page = await browser.newPage();

  // An address of its own keeps this test apart from those that run beside it.
  const address = `ann-${randomUUID()}@example.net`;
  await page.goto(APP_URL);
  await page.getByLabel('Email').fill(address);
  await page.getByRole('button', { name: 'Sign up' }).click();

  const { links } = await inbox.next({ to: address });
  await page.goto(links.find(({ text }) => text === 'Confirm my address').url);
  assert.equal(await page.getByRole('heading').textContent(), 'You are in');
});
