import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { AUTH, INSTALLED, requireInstalled, startPrivateServer } from './private-server.js';

const EXIM = `${INSTALLED}/exim4-daemon-light/usr/sbin/exim4`;

/**
 * A private Exim on 127.0.0.1, used like `startPostfix`. It drops a client that sends out of turn, so it is the strict
 * judge of pipelining. It keeps mail for any recipient, but for nobody@example.net (550) and later@example.net (451).
 * `settings` are added to the main section of its configuration. `routers` go before its own, and may use `transports`.
 */
export async function startExim({ settings = {}, routers = '', transports = '' } = {}) {
  requireInstalled(EXIM);
  return startPrivateServer({
    name: 'Exim',
    hasTls: true,
    logFile: 'spool/mainlog',
    configure({ folder, port, tlsPort }) {
      for (const name of ['spool', 'mail']) mkdirSync(`${folder}/${name}`);
      execFileSync('chown', ['Debian-exim', 'spool', 'mail', 'key.pem'], { cwd: folder });
      const main = Object.entries({ ...mainSettings(folder, port, tlsPort), ...settings });
      const lines = main.map(([name, value]) => `${name} = ${value}\n`);
      writeFileSync(`${folder}/exim.conf`, lines.join('') + sections(folder, routers, transports), { mode: 0o644 });
      return [EXIM, '-C', `${folder}/exim.conf`, '-bdf'];
    },
  });
}

const mainSettings = (folder, port, tlsPort) => ({
  exim_path: EXIM,
  primary_hostname: 'mx.example.net',
  spool_directory: `${folder}/spool`,
  log_file_path: `${folder}/spool/%slog`,
  pid_file_path: `${folder}/spool/pid`,
  keep_environment: '',
  local_interfaces: '127.0.0.1',
  daemon_smtp_ports: `${port} : ${tlsPort}`,
  daemon_startup_retries: 0,
  tls_on_connect_ports: tlsPort,
  tls_certificate: `${folder}/cert.pem`,
  tls_privatekey: `${folder}/key.pem`,
  host_lookup: '',
  message_size_limit: '50M',
  smtp_accept_queue_per_connection: 0,
  smtp_accept_max_per_connection: 1000,
  smtputf8_advertise_hosts: '*',
  dsn_advertise_hosts: '*',
  auth_advertise_hosts: '${if def:tls_in_cipher {*}}',
  acl_smtp_rcpt: 'rcpt',
  acl_smtp_data: 'accept',
});

const sections = (folder, routers, transports) => `
begin acl
rcpt:
  warn control = dkim_disable_verify
  deny local_parts = nobody
       message = 5.1.1 no such user
  defer local_parts = later
        message = 4.2.0 try later
  accept

begin routers
${routers}
everything:
  driver = accept
  transport = box

begin transports
${transports}
box:
  driver = appendfile
  directory = ${folder}/mail
  maildir_format
  envelope_to_add
  return_path_add
  user = Debian-exim

begin authenticators
plain:
  driver = plaintext
  public_name = PLAIN
  server_prompts = :
  server_condition = \${if and{{eq{$auth2}{${AUTH.user}}}{eq{$auth3}{${AUTH.password}}}}}
`;
