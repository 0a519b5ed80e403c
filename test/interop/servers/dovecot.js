import { execFileSync } from 'node:child_process';
import { AUTH, NOBODY, requireInstalled, startPrivateServer, writeFiles } from './private-server.js';

const DOVECOT = '/usr/sbin/dovecot';

/**
 * A private Dovecot on 127.0.0.1, with IMAP and STARTTLS on `port` and implicit TLS on `tlsPort`. The inbox of `AUTH` is
 * the Maildir `mail` in its `folder`, into which a mail server that runs as `owner` can deliver. With `introspectionUrl`
 * it also takes OAuth tokens, and asks that URL whose they are.
 */
export async function startDovecot({ owner = NOBODY, introspectionUrl } = {}) {
  requireInstalled(DOVECOT, '/usr/lib/dovecot/imap');
  return startPrivateServer({
    name: 'Dovecot',
    hasTls: true,
    configure({ folder, port, tlsPort }) {
      writeFiles(folder, {
        'mail/new/': '',
        'mail/cur/': '',
        'mail/tmp/': '',
        users: `${AUTH.user}:{PLAIN}${AUTH.password}\n`,
        'oauth.conf': `introspection_mode = auth\nintrospection_url = ${introspectionUrl}\nusername_attribute = sub\n`,
        'dovecot.conf': settings({ folder, port, tlsPort, owner }) + (introspectionUrl ? oauthSettings(folder) : ''),
      });
      execFileSync('chown', ['-R', `${owner}:${NOBODY}`, 'mail'], { cwd: folder });
      return [DOVECOT, '-F', '-c', `${folder}/dovecot.conf`];
    },
  });
}

const settings = ({ folder, port, tlsPort, owner }) => `
base_dir = ${folder}/run
state_dir = ${folder}/state
log_path = ${folder}/log
protocols = imap
listen = 127.0.0.1
ssl_cert = <${folder}/cert.pem
ssl_key = <${folder}/key.pem
mail_location = maildir:${folder}/mail
first_valid_uid = 1
auth_failure_delay = 0
service imap-login {
  inet_listener imap {
    port = ${port}
  }
  inet_listener imaps {
    port = ${tlsPort}
  }
}
service anvil {
  unix_listener anvil-auth-penalty {
    mode = 0
  }
}
passdb {
  driver = passwd-file
  mechanisms = plain
  args = ${folder}/users
}
userdb {
  driver = static
  args = uid=${owner} gid=${NOBODY} home=${folder}/mail allow_all_users=yes
}
`;

const oauthSettings = (folder) => `
auth_mechanisms = plain xoauth2 oauthbearer
passdb {
  driver = oauth2
  mechanisms = xoauth2 oauthbearer
  args = ${folder}/oauth.conf
}
`;
