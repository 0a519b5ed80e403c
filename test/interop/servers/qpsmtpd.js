import { chmodSync, chownSync } from 'node:fs';
import {
  INSTALLED,
  isolated,
  makeMaildir,
  NOBODY,
  requireInstalled,
  startPrivateServer,
  writeFiles,
} from './private-server.js';

const USR = `${INSTALLED}/qpsmtpd/usr`;
const QPSMTPD = `${USR}/bin/qpsmtpd-forkserver`;

/** A private qpsmtpd without TLS, which refuses nobody@example.net (550). */
export async function startQpsmtpd() {
  requireInstalled(QPSMTPD);
  return startPrivateServer({
    name: 'qpsmtpd',
    configure({ folder, port }) {
      makeMaildir(folder);
      writeFiles(folder, {
        'spool/': '',
        'config/me': 'mx.example.net\n',
        'config/spool_dir': `${folder}/spool\n`,
        'config/rcpthosts': 'example.net\n',
        'config/plugin_dirs': `${folder}/plugins\n${USR}/share/qpsmtpd/plugins\n`,
        'config/plugins': `refuse\nrcpt_ok\nqueue/maildir ${folder}/mail\n`,
        'plugins/refuse': REFUSE,
      });
      chownSync(`${folder}/spool`, NOBODY, NOBODY);
      chmodSync(`${folder}/spool`, 0o700);
      const perl = ['env', `QPSMTPD_CONFIG=${folder}/config`, '/usr/bin/perl', '-T', '-I', `${USR}/share/perl5`];
      const flags = `--listen-address 127.0.0.1 --port ${port} --user nobody --no-rdns`.split(' ');
      return isolated(folder, [...perl, QPSMTPD, ...flags]);
    },
  });
}

const REFUSE = `sub hook_rcpt {
    my ($self, $transaction, $to) = @_;
    return (DENY, '5.1.1 no such user') if $to->address eq 'nobody@example.net';
    return DECLINED;
}
`;
