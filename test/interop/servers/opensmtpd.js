import {
  INSTALLED,
  isolated,
  makeMaildir,
  NOBODY,
  requireInstalled,
  startPrivateServer,
  writeFiles,
} from './private-server.js';

const USR = `${INSTALLED}/opensmtpd/usr`;
const USERS = Object.entries({ root: 0, box: NOBODY, opensmtpd: 64001, opensmtpq: 64002 });

/**
 * A private OpenSMTPD without TLS, which refuses nobody@example.net (550). It does not offer PIPELINING, and answers
 * MAIL with 452 after 100 messages on a connection.
 */
export async function startOpenSmtpd() {
  requireInstalled(`${USR}/sbin/smtpd`);
  return startPrivateServer({
    name: 'OpenSMTPD',
    configure({ folder, port }) {
      makeMaildir(folder);
      writeFiles(folder, {
        'spool/': '',
        'run/': '',
        'lib/opensmtpd/empty/': '',
        passwd: USERS.map(([user, id]) => `${user}:x:${id}:${id}::${folder}/mail:/bin/sh\n`).join(''),
        group: USERS.map(([user, id]) => `${user}:x:${id}:\n`).join(''),
        'smtpd.conf': settings(folder, port),
      });
      // Its users and paths are compiled in.
      return isolated(folder, [`${USR}/sbin/smtpd`, '-d', '-f', `${folder}/smtpd.conf`], {
        '/etc/passwd': 'passwd',
        '/etc/group': 'group',
        '/usr/libexec': `${USR}/libexec`,
        '/var/spool': 'spool',
        '/var/lib': 'lib',
        '/run': 'run',
      });
    },
  });
}

const settings = (folder, port) => `table everyone { "@" = box }
filter unknown phase rcpt-to match rcpt-to { nobody@example.net } reject "550 5.1.1 no such user"
listen on 127.0.0.1 port ${port} hostname mx.example.net filter unknown
action box maildir "${folder}/mail" virtual <everyone>
match from any for domain example.net action box
`;
