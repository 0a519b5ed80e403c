import { INSTALLED, requireInstalled, startPrivateServer } from './private-server.js';

const MAILPIT = `${INSTALLED}/mailpit/bin/mailpit`;
// Go's patterns cannot say "except", so this one spells out every local part other than "nobody".
const NOT_NOBODY = '([^n].*|n([^o].*)?|no([^b].*)?|nob([^o].*)?|nobo([^d].*)?|nobod([^y].*)?|nobody.+)';

/** A private Mailpit without TLS, which refuses nobody@example.net (550). Its HTTP API takes the place of `tlsPort`. */
export async function startMailpit() {
  requireInstalled(MAILPIT);
  return startPrivateServer({
    name: 'Mailpit',
    configure: ({ port, tlsPort }) => [
      MAILPIT,
      ...`--smtp 127.0.0.1:${port} --listen 127.0.0.1:${tlsPort} --database mail.db --max 0`.split(' '),
      ...'--disable-version-check --smtp-disable-rdns --block-remote-css-and-fonts'.split(' '),
      `--smtp-allowed-recipients=^${NOT_NOBODY}@example\\.net$`,
    ],
    store({ tlsPort }) {
      const get = (path) => fetch(`http://127.0.0.1:${tlsPort}/api/v1/${path}`);
      return {
        list: async () => (await (await get('messages?limit=10000')).json()).messages.map(({ ID }) => ID),
        read: async (id) => Buffer.from(await (await get(`message/${id}/raw`)).arrayBuffer()),
        // Mailpit notes the first recipient in Received, and in Bcc each one whom no header names.
        recipients: (valuesOf) => [
          ...new Set([
            /for <(.*?)>/.exec(valuesOf('received')[0])[1],
            ...valuesOf('bcc').flatMap((list) => list.split(/, */)),
          ]),
        ],
      };
    },
  });
}
