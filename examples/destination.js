// Where the examples send to: the server in SMTP_URL and the address in MAIL_TO, or else a server in this process.
import { Mailer } from 'postwire';

const { SMTP_URL, MAIL_TO, MAIL_FROM } = process.env;
if (Boolean(SMTP_URL) !== Boolean(MAIL_TO)) {
  console.error('Set both SMTP_URL and MAIL_TO to send real mail, or neither to use a test server.');
  process.exit(2);
}

async function startTestServer() {
  const { TestServer } = await import('postwire/testing');
  return TestServer.start({ auth: { user: 'demo', password: 'demo-password' } });
}

/** Calls `send` with a Mailer and a recipient, and then shows what the test server received. */
export async function withMailer(send) {
  const server = SMTP_URL ? undefined : await startTestServer();
  let mailer;
  try {
    mailer = server
      ? new Mailer({ ...server.options, from: 'Café Postwire <shop@example.com>' })
      : new Mailer(SMTP_URL, { from: MAIL_FROM || MAIL_TO });
    await send(mailer, MAIL_TO || 'Zoë Müller <zoe@example.net>');
    if (server) await showInbox(server);
  } catch (error) {
    if (error.name !== 'MailError') throw error;
    console.error(`${error.code}: ${error.message}`);
    process.exitCode = 1;
  } finally {
    await mailer?.disconnect();
    await server?.close();
  }
}

async function showInbox({ messages, connectionCount }) {
  console.log(
    `\nThe test server got ${messages.length} message(s) over ${connectionCount} verified STARTTLS session(s).`,
  );
  for (const { email } of messages) {
    console.log(
      `\n${'─'.repeat(60)}\nFrom:    ${email.from.toString()}\nTo:      ${email.to.join(', ')}\nSubject: ${email.subject}`,
    );
    const unsubscribe = email.headers.get('list-unsubscribe');
    if (unsubscribe) console.log(`List-Unsubscribe: ${unsubscribe}`);
    showPart(email.root, '');
    console.log(`\n${email.text.trimEnd().replace(/^/gm, '  │ ')}`);
  }
}

function showPart({ contentType, filename, size, children }, indent) {
  console.log(
    `${indent}${contentType}${filename ? ` ${filename}` : ''}${children.length > 0 ? '' : `, ${size} bytes`}`,
  );
  for (const child of children) showPart(child, `${indent}  `);
}
