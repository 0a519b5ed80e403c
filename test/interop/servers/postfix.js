import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { AUTH, NOBODY, requireInstalled, startPrivateServer } from './private-server.js';

const MASTER = '/usr/lib/postfix/sbin/master';
/** Should the tests be killed, the server still ends. */
const LIFETIME_SECONDS = 1800;

/**
 * A private Postfix on 127.0.0.1, with STARTTLS on `port` and implicit TLS on `tlsPort`. Nothing leaves the machine.
 *
 * - example.com and example.net take any recipient, but for nobody@example.net (550) and later@example.net (450).
 * - example.org has only `users`. Others get Postfix's own "550 5.1.1 … User unknown".
 * - Other domains get "Relay access denied".
 *
 * `settings` are added to main.cf. A login, which is optional, is `AUTH` unless `auth` is given.
 *
 * @example
 * const postfix = await startPostfix({ users: ['ann'], settings: { smtpd_recipient_limit: 5 } });
 * await new Mailer(postfix.options).send(email);
 * const [{ from, to, raw, email }] = await postfix.delivered(1);
 * await postfix.stop();
 */
export async function startPostfix({ users = ['ann', 'bob'], auth = AUTH, settings = {} } = {}) {
  requireInstalled(MASTER, '/usr/sbin/saslpasswd2');
  return startPrivateServer({
    name: 'Postfix',
    hasTls: true,
    logFile: 'mail.log',
    configure({ folder, port, tlsPort }) {
      const run = (program, parameters, input) => execFileSync(program, parameters, { cwd: folder, input });
      for (const name of ['conf/sasl', 'queue', 'data', 'mail']) mkdirSync(`${folder}/${name}`, { recursive: true });
      run('/usr/sbin/saslpasswd2', ['-pc', '-f', `${folder}/sasldb`, '-u', 'mx.example.net', auth.user], auth.password);
      run('chown', ['postfix', 'data', 'sasldb']);
      run('chown', [`${NOBODY}:${NOBODY}`, 'mail']);
      const main = Object.entries({ ...mainSettings(folder, users), ...settings });
      writeFileSync(`${folder}/conf/main.cf`, main.map(([name, value]) => `${name} = ${value}\n`).join(''));
      writeFileSync(`${folder}/conf/master.cf`, services(port, tlsPort));
      writeFileSync(`${folder}/conf/sasl/smtpd.conf`, saslSettings(folder));
      // This makes the queue's folders.
      run('/usr/sbin/postfix', ['-c', `${folder}/conf`, 'check']);
      return [MASTER, '-c', `${folder}/conf`, '-s', '-e', String(LIFETIME_SECONDS)];
    },
  });
}

function mainSettings(folder, users) {
  const mailboxes = ['@example.com', '@example.net', ...users.map((user) => `${user}@example.org`)];
  const refusals = '{nobody@example.net = 550 5.1.1 no such user}, {later@example.net = 450 4.2.0 try later}';
  return {
    compatibility_level: '3.6',
    queue_directory: `${folder}/queue`,
    data_directory: `${folder}/data`,
    maillog_file: `${folder}/mail.log`,
    maillog_file_prefixes: folder,
    myhostname: 'mx.example.net',
    mydestination: '',
    alias_maps: '',
    inet_interfaces: '127.0.0.1',
    inet_protocols: 'ipv4',
    smtpd_peername_lookup: 'no',
    default_transport: 'discard',
    relay_transport: 'discard',
    message_size_limit: 50_000_000,
    virtual_mailbox_limit: 0,
    virtual_mailbox_domains: 'example.com example.net example.org',
    virtual_mailbox_base: folder,
    virtual_mailbox_maps: `inline:{ ${mailboxes.map((mailbox) => `${mailbox}=mail/`).join(', ')} }`,
    virtual_uid_maps: `static:${NOBODY}`,
    virtual_gid_maps: `static:${NOBODY}`,
    in_flow_delay: 0,
    smtpd_error_sleep_time: 0,
    smtpd_tls_security_level: 'may',
    smtpd_tls_chain_files: `${folder}/key.pem ${folder}/cert.pem`,
    smtpd_tls_auth_only: 'yes',
    smtpd_sasl_auth_enable: 'yes',
    smtpd_sasl_local_domain: 'mx.example.net',
    cyrus_sasl_config_path: `${folder}/conf/sasl`,
    smtpd_relay_restrictions: 'reject_unauth_destination',
    smtpd_recipient_restrictions: `check_recipient_access inline:{ ${refusals} }`,
    smtpd_data_restrictions: 'reject_unauth_pipelining',
  };
}

const saslSettings = (folder) => `pwcheck_method: auxprop
auxprop_plugin: sasldb
sasldb_path: ${folder}/sasldb
mech_list: PLAIN LOGIN CRAM-MD5 SCRAM-SHA-256
`;

const services = (port, tlsPort) => `127.0.0.1:${port} inet n - n - - smtpd
127.0.0.1:${tlsPort} inet n - n - - smtpd -o smtpd_tls_wrappermode=yes
cleanup unix n - n - 0 cleanup
qmgr unix n - n 300 1 qmgr
tlsmgr unix - - n 1000? 1 tlsmgr
rewrite unix - - n - - trivial-rewrite
bounce unix - - n - 0 bounce
defer unix - - n - 0 bounce
trace unix - - n - 0 bounce
proxymap unix - - n - - proxymap
smtp unix - - n - - smtp
scache unix - - n - 1 scache
error unix - - n - - error
retry unix - - n - - error
discard unix - - n - - discard
virtual unix - n n - - virtual
anvil unix - - n - 1 anvil
postlog unix-dgram n - n - 1 postlogd
`;
