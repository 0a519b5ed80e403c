// Signs in by email through Auth.js itself, which deep-merges the provider's `server` into its defaults.
import assert from 'node:assert/strict';
import { Auth, skipCSRFCheck } from '@auth/core';
import Nodemailer from '@auth/core/providers/nodemailer';
import { createTransport } from 'nodemailer';
import { postwireTransport } from 'postwire/nodemailer';

const provider = Nodemailer({
  server: postwireTransport(JSON.parse(process.env.CHECK).options),
  from: 'shop@example.com',
});
const { sendVerificationRequest } = provider;
provider.sendVerificationRequest = (request) => {
  // If the merge had lost our transport, nodemailer would dial localhost:25. The check must fail before that.
  assert.equal(createTransport(request.provider.server).transporter.name, 'postwire');
  return sendVerificationRequest(request);
};

const request = new Request('https://app.example.com/auth/signin/nodemailer', {
  method: 'POST',
  body: new URLSearchParams({ email: 'ann@example.net' }),
});
const response = await Auth(request, {
  providers: [provider],
  adapter: { getUserByEmail: () => null, createVerificationToken: (token) => token, useVerificationToken: () => null },
  session: { strategy: 'jwt' },
  secret: 'a secret for this check only',
  trustHost: true,
  skipCSRFCheck,
});
assert.match(response.headers.get('location'), /verify-request/);
