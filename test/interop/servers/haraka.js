import { readFileSync } from 'node:fs';
import {
  INSTALLED,
  isolated,
  makeMaildir,
  requireInstalled,
  startPrivateServer,
  writeFiles,
} from './private-server.js';

const HARAKA = `${INSTALLED}/haraka/node_modules/Haraka`;

/**
 * A private Haraka without TLS, which refuses nobody@example.net (550). It offers PIPELINING, but answers 503 to a
 * command that follows the final dot before its reply.
 */
export async function startHaraka() {
  requireInstalled(`${HARAKA}/haraka.js`);
  return startPrivateServer({
    name: 'Haraka',
    configure({ folder, port }) {
      makeMaildir(folder);
      writeFiles(folder, {
        'config/connection.ini': readFileSync(`${HARAKA}/config/connection.ini`, 'utf8'),
        'config/me': 'mx.example.net\n',
        'config/outbound.ini': 'disabled=true\n',
        'config/smtp.ini': `listen=127.0.0.1:${port}\nnodes=0\npublic_ip=127.0.0.1\n`,
        'config/plugins': 'sink\n',
        'plugins/sink.js': SINK,
      });
      return isolated(folder, ['env', `HARAKA=${folder}`, process.execPath, `${HARAKA}/haraka.js`]);
    },
  });
}

const SINK = String.raw`
const fs = require('node:fs');
const bare = ({ user, host }) => (host ? user + '@' + host : '');

exports.hook_lookup_rdns = (next) => next(OK, 'localhost');
exports.hook_rcpt = (next, connection, [to]) =>
  bare(to) === 'nobody@example.net' ? next(DENY, '5.1.1 no such user') : next(OK);
exports.hook_queue = (next, { transaction: { uuid, mail_from, rcpt_to, message_stream } }) => {
  const file = fs.createWriteStream('mail/tmp/' + uuid);
  file.write('Return-Path: <' + bare(mail_from) + '>\r\n');
  for (const to of rcpt_to) file.write('Delivered-To: ' + bare(to) + '\r\n');
  file.on('close', () => fs.rename(file.path, 'mail/new/' + uuid, (error) => next(error ? DENYSOFT : OK)));
  // This option takes the doubled dots out.
  message_stream.pipe(file, { dot_stuffed: true });
};
`;
