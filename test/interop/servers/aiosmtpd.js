import { requireInstalled, startPrivateServer } from './private-server.js';

/** A private aiosmtpd without TLS, which refuses nobody@example.net (550). It does not offer PIPELINING. */
export async function startAiosmtpd() {
  requireInstalled('/usr/lib/python3/dist-packages/aiosmtpd');
  return startPrivateServer({
    name: 'aiosmtpd',
    configure: ({ port }) => ['/usr/bin/python3', '-c', SINK, String(port)],
  });
}

const SINK = String.raw`
import asyncio, mailbox, sys
from aiosmtpd.smtp import SMTP

box = mailbox.Maildir('mail')

class Sink:
    async def handle_RCPT(self, server, session, envelope, address, options):
        if address == 'nobody@example.net':
            return '550 5.1.1 no such user'
        envelope.rcpt_tos.append(address)
        return '250 OK'

    async def handle_DATA(self, server, session, envelope):
        head = f"Return-Path: <{envelope.mail_from.strip('<>')}>\r\n"
        head += ''.join(f'Delivered-To: {to}\r\n' for to in envelope.rcpt_tos)
        box.add(head.encode() + envelope.original_content)
        return '250 OK'

async def main():
    session = lambda: SMTP(Sink(), hostname='mx.example.net', enable_SMTPUTF8=True)
    server = await asyncio.get_running_loop().create_server(session, '127.0.0.1', int(sys.argv[1]))
    await server.serve_forever()

asyncio.run(main())
`;
