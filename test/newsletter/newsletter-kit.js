import { onTestFinished } from 'vitest';
import { Mailer } from '../../src/index.js';
import { Newsletter } from '../../src/newsletter/index.js';
import { TestServer } from '../../src/testing/index.js';

export const SECRET = '0123456789abcdef0123456789abcdef';
export const NONE = { sent: 0, alreadySent: 0, failed: 0, deferred: 0, inDoubt: 0, suppressed: 0, duplicate: 0 };
export const SIGNED = {
  listId: 'News <news.example.com>',
  unsubscribe: { url: 'https://example.com/leave?token={{ token }}', secret: SECRET },
};

export const makeNewsletter = (init) =>
  new Newsletter({
    id: 'march',
    from: 'news@example.com',
    subject: 'News',
    html: '<p>Hi</p>',
    unsubscribe: false,
    ...init,
  });

export const readers = (count) => Array.from({ length: count }, (_, i) => ({ email: `r${i}@example.net` }));

export const recipientsAt = (server) => server.messages.map(({ envelope }) => envelope.to[0]);

export async function startMail(mailerOptions, serverOptions) {
  const server = await TestServer.start({ security: 'none', ...serverOptions });
  const mailer = new Mailer({ ...server.options, retry: { attempts: 1 }, ...mailerOptions });
  onTestFinished(() => mailer.disconnect().finally(() => server.close()));
  return { server, mailer };
}

/** The error with which a run stops. */
export const stopOf = (sending) =>
  sending.then(
    (summary) => Promise.reject(new Error(`The run did not stop: ${JSON.stringify(summary)}`)),
    (error) => error,
  );
