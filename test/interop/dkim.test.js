import { describe, expect, it } from 'vitest';
import { Attachment } from '../../src/index.js';
import { makeDkimKey, verifyDkim } from '../support/dkim.js';
import { mailerFor, useServer } from './sending.js';
import { startExim } from './servers/exim.js';
import { startPostfix } from './servers/postfix.js';

const dkim = [makeDkimKey('rsa'), makeDkimKey('ed25519')];
const resultsOf = async (raw) => (await verifyDkim(raw, dkim)).map(({ result }) => result);

describe.each([
  ['Postfix with BDAT', startPostfix, {}],
  ['Postfix with DATA', startPostfix, { smtpd_discard_ehlo_keywords: 'chunking' }],
  ['Exim', startExim, {}],
])('RSA and Ed25519 signatures that have passed through %s', (_, start, settings) => {
  const server = useServer(start, { settings });

  it('verify, and fail once a byte is changed', async () => {
    await mailerFor(server, { dkim }).mailer.send({
      from: 'Café Müller <shop@example.com>',
      to: 'ann@example.net',
      subject: `Café : menu ${'of the day 🎉 '.repeat(12)}`,
      text: '.\n-- \nPrice 10\t\n\n\n',
      html: `<p>${'minified '.repeat(400)}</p>`,
      listUnsubscribe: { url: 'https://example.com/unsubscribe?token=abc', oneClick: true },
      attachments: [Attachment.fromFile(import.meta.filename)],
    });
    const [{ raw }] = await server.delivered();
    const signedHeaders = expect.arrayContaining(['list-unsubscribe', 'list-unsubscribe-post']);
    expect(await verifyDkim(raw, dkim)).toMatchObject(Array(2).fill({ result: 'pass', signedHeaders }));
    expect(await resultsOf(String(raw).replace('Price 10', 'Price 19'))).not.toContain('pass');
    expect(await resultsOf(String(raw).replace('token=abc', 'token=abd'))).toEqual(['fail', 'fail']);
  });

  it('verify on a raw message with a Bcc, bare line feeds and no final line break', async () => {
    const eml =
      'From: shop@example.com\nTo: ann@example.net\nBcc: secret@example.net\nSubject:  spaced \n\tout\n\n.dot  \nend';
    await mailerFor(server, { dkim }).mailer.sendRaw(eml);
    for (const { raw } of await server.delivered(2)) expect(await resultsOf(raw)).toEqual(['pass', 'pass']);
  });
});
