import { readFileSync } from 'node:fs';
import {
  deliveryScript,
  INSTALLED,
  isolated,
  makeMaildir,
  requireInstalled,
  startPrivateServer,
  writeFiles,
} from './private-server.js';

const CHASQUID = `${INSTALLED}/chasquid/usr/bin/chasquid`;

/**
 * A private chasquid with STARTTLS, which refuses nobody@example.net (550). It offers PIPELINING, but silently drops
 * what it reads together with the final dot. It hangs up with 421 at the third error on a connection.
 */
export async function startChasquid() {
  requireInstalled(CHASQUID);
  return startPrivateServer({
    name: 'chasquid',
    hasTls: true,
    configure({ folder, port }) {
      makeMaildir(folder);
      writeFiles(folder, {
        'data/': '',
        'domains/example.net/': '',
        'domains/example.net.box/': '',
        'certs/localhost/fullchain.pem': readFileSync(`${folder}/cert.pem`, 'utf8'),
        'certs/localhost/privkey.pem': readFileSync(`${folder}/key.pem`, 'utf8'),
        'hooks/alias-resolve': RESOLVE_ALIAS,
        deliver: deliveryScript(`printf 'Return-Path: <%s>\\nDelivered-To: %s\\n' "$1" "\${2%.box}"`),
        'chasquid.conf': settings(folder, port),
      });
      // Its SPF check cannot be turned off.
      return isolated(folder, [CHASQUID, '-config_dir', folder]);
    },
  });
}

// An address exists if it is an alias, so each but nobody's becomes one for itself in a local .box domain.
// chasquid also asks about *@domain, the catch-all, which must stay empty.
const RESOLVE_ALIAS = `#!/bin/sh
case $1 in nobody@example.net | '*'@*) ;; *@example.net) echo "$1.box" ;; esac
`;

const settings = (folder, port) => `hostname: "mx.example.net"
smtp_address: "127.0.0.1:${port}"
data_dir: "${folder}/data"
mail_log_path: "<stdout>"
mail_delivery_agent_bin: "${folder}/deliver"
mail_delivery_agent_args: ["%from%", "%to%"]
`;
