import { once } from 'node:events';
import { request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';
import { startInbox } from '../../src/inbox/inbox.js';
import { Mailer } from '../../src/index.js';
import { SmtpClient } from '../../src/smtp/index.js';

const DEFAULTS = { host: '127.0.0.1', port: 0, webPort: 0, allowedHosts: [], maxMessages: 10_000, maxBytes: 2 ** 28 };

/** A PNG of one pixel. */
export const PIXEL = Buffer.from(
  'iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==',
  'base64',
);

/** An inbox on free ports, with ways to send to it and to call its API. */
export async function openInbox(settings) {
  const inbox = await startInbox({ ...DEFAULTS, ...settings });
  const mailer = new Mailer(inbox.smtpUrl, { from: 'Shop <shop@example.com>', retry: { attempts: 1 } });
  onTestFinished(async () => {
    await mailer.disconnect();
    await inbox.close();
  });
  const smtp = { host: '127.0.0.1', port: Number(new URL(inbox.smtpUrl).port), security: 'none' };

  /** Unlike fetch, this lets a test set every header. */
  async function call(route, { body, ...options } = {}) {
    const [response] = await once(request(new URL(route, inbox.webUrl), options).end(body), 'response');
    const bytes = await buffer(response);
    return { status: response.statusCode, headers: response.headers, bytes, json: () => JSON.parse(bytes) };
  }
  const list = async (search = '') => (await call(`/api/messages?${new URLSearchParams({ search })}`)).json().messages;
  const newest = async () => `/api/messages/${(await list())[0].id}`;

  return {
    ...inbox,
    smtp,
    call,
    list,
    /** Resolves to the message's route, as `sendRaw` does. */
    async send(email) {
      await mailer.send({ to: 'ann@example.net', subject: 'Hello', ...(!email?.html && { text: 'Hi' }), ...email });
      return newest();
    },
    async sendRaw(lines) {
      const client = await SmtpClient.connect(smtp);
      await client.mail('shop@example.com');
      await client.rcpt('ann@example.net');
      await client.data(Buffer.from(`${lines.join('\r\n')}\r\n`));
      await client.quit();
      return newest();
    },
    mailer,
  };
}
