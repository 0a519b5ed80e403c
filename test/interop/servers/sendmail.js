import { execFileSync } from 'node:child_process';
import { hostname } from 'node:os';
import {
  deliveryScript,
  INSTALLED,
  isolated,
  makeMaildir,
  NOBODY,
  requireInstalled,
  startPrivateServer,
  writeFiles,
} from './private-server.js';

const SENDMAIL = `${INSTALLED}/sendmail-bin/usr/libexec/sendmail/sendmail`;
const MACROS = `${INSTALLED}/sendmail-cf/usr/share/sendmail/cf/`;
const M4 = '/usr/bin/m4';

/** A private Sendmail without TLS, which refuses nobody@example.net (550). It looks names up in a hosts file only. */
export async function startSendmail() {
  requireInstalled(SENDMAIL, MACROS, M4);
  return startPrivateServer({
    name: 'Sendmail',
    configure({ folder, port }) {
      const input = settings(folder, port);
      makeMaildir(folder);
      writeFiles(folder, {
        'queue/': '',
        deliver: deliveryScript(`printf 'Delivered-To: %s\\n' "$1"`),
        hosts: `127.0.0.1 mx.example.net localhost ${hostname()}\n`,
        'nsswitch.conf': 'hosts: files\n',
        'service.switch': 'hosts files\n',
        'sendmail.cf': String(execFileSync(M4, [`-D_CF_DIR_=${MACROS}`, `${MACROS}m4/cf.m4`, '-'], { input })),
      });
      const mounts = { '/etc/hosts': 'hosts', '/etc/nsswitch.conf': 'nsswitch.conf' };
      return isolated(folder, [SENDMAIL, '-C', `${folder}/sendmail.cf`, '-bD'], mounts);
    },
  });
}

// The quotes of m4 are changed to brackets while the settings are read, since its own include the backtick.
const settings = (folder, port) => `OSTYPE(linux)
FEATURE(no_default_msa)
FEATURE(nocanonify)
FEATURE(accept_unresolvable_domains)
changequote([, ])
define([confDOMAIN_NAME], [mx.example.net])
define([QUEUE_DIR], [${folder}/queue])
define([confPID_FILE], [${folder}/pid])
define([confSERVICE_SWITCH_FILE], [${folder}/service.switch])
define([confDEF_USER_ID], [${NOBODY}:${NOBODY}])
define([confTO_IDENT], [0])
define([confQUEUE_LA], [1000])
define([confREFUSE_LA], [1000])
define([ALIAS_FILE], [])
undefine([STATUS_FILE])
changequote
DAEMON_OPTIONS(\`Addr=127.0.0.1, Port=${port}, Name=MTA')
MAILER_DEFINITIONS
Mbox, P=${folder}/deliver, F=DFMPn8, D=${folder}, T=DNS/RFC822/X-Unix, A=deliver $u
LOCAL_RULE_0
Rnobody <@example.net.>\t$#error $@ 5.1.1 $: "550 no such user"
R$+ <@example.com.>\t$#box $@ example.com $: $1@example.com
R$+ <@example.net.>\t$#box $@ example.net $: $1@example.net
R$* <@$*> $*\t$#error $@ 5.7.1 $: "550 no relaying"
`;
