import nodemailer from 'nodemailer';
import { onTestFinished } from 'vitest';
import { postwireTransport } from '../../src/nodemailer/index.js';
import { TestServer } from '../../src/testing/index.js';

export const MAIL = { from: 'Shop <shop@example.com>', to: 'ann@example.net', subject: 'Hello', text: 'Hi' };

export async function startServer(options) {
  const server = await TestServer.start(options);
  onTestFinished(() => server.close());
  return server;
}

/** nodemailer with our transport. It does not retry unless told to, as nodemailer does not. */
export function ours(options, defaults) {
  const transporter = nodemailer.createTransport(postwireTransport({ retry: { attempts: 1 }, ...options }), defaults);
  onTestFinished(() => transporter.close({ force: true }));
  return transporter;
}

/** nodemailer with its own SMTP transport, for the same options. */
export function theirs({ host, port, security, tls, auth, timeouts }) {
  return nodemailer.createTransport({
    host,
    port,
    tls,
    secure: security === 'tls',
    requireTLS: security === 'starttls',
    auth: auth && { user: auth.user, pass: auth.password },
    greetingTimeout: timeouts?.connectMs,
  });
}
