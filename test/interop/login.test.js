import { describe, expect, it } from 'vitest';
import { mailerFor, useServer } from './sending.js';
import { startExim } from './servers/exim.js';
import { startPostfix } from './servers/postfix.js';
import { AUTH } from './servers/private-server.js';

const EMAIL = { to: 'ann@example.net', text: 'Hi' };

describe('Postfix, which takes mail only after a login', () => {
  const auth = { user: 'user', password: 'grün€42' };
  const settings = {
    smtpd_relay_restrictions: 'permit_sasl_authenticated, reject',
    smtpd_sasl_authenticated_header: 'yes',
  };
  const server = useServer(startPostfix, { auth, settings });

  describe.each(['PLAIN', 'LOGIN', 'CRAM-MD5', 'SCRAM-SHA-256'])('with %s', (method) => {
    it('takes the password', async () => {
      const { mailer, dialogue } = mailerFor(server, { auth: { ...auth, method } });
      await mailer.send(EMAIL);
      expect(String((await server.delivered())[0].raw)).toContain('Authenticated sender: user');
      expect(server.log()).toContain(`sasl_method=${method},`);
      expect(dialogue.join()).not.toContain(auth.password);
    });

    it('is asked once for a whole queue when the password is wrong', async () => {
      const { mailer, dialogue } = mailerFor(server, {
        auth: { ...auth, method, password: 'wrong' },
        retry: { delayMs: 1 },
      });
      const errors = await Promise.all([1, 2, 3].map(() => mailer.send(EMAIL).catch((error) => error)));
      expect(errors).toMatchObject(Array(3).fill({ code: 'AUTH_FAILED', retryable: false, reply: { code: 535 } }));
      expect(dialogue.filter((line) => line.startsWith('> AUTH'))).toHaveLength(1);
    });
  });

  it('offers no login without TLS, and the error says so', async () => {
    await expect(mailerFor(server, { auth, security: 'none' }).mailer.connect()).rejects.toThrow(
      "security: 'starttls'",
    );
  });
});

describe('Exim', () => {
  const server = useServer(startExim);

  it('takes the password and refuses another', async () => {
    await mailerFor(server, { auth: AUTH }).mailer.send(EMAIL);
    expect(String((await server.delivered())[0].raw)).toMatch(/with esmtpsa/);
    const wrong = mailerFor(server, { auth: { ...AUTH, password: 'wrong' } });
    await expect(wrong.mailer.connect()).rejects.toMatchObject({ code: 'AUTH_FAILED', reply: { code: 535 } });
  });
});
