// A name server and mail hosts on loopback. Each stops when its test ends.
import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import dns2 from 'dns2';
import { onTestFinished } from 'vitest';

const { Packet } = dns2;
const [SERVFAIL, NXDOMAIN] = [2, 3];

/**
 * `zone` gives each name its records, as in `{ MX: [[10, 'mx.example.net']], A: ['127.0.0.1'] }`. A name or a type may
 * also be 'fail' or 'silent'. It can be changed later.
 */
export async function startDns(zone) {
  const queries = [];
  const server = dns2.createUDPServer((request, send) => {
    const [{ name, type }] = request.questions;
    const typeName = Object.keys(Packet.TYPE).find((key) => Packet.TYPE[key] === type);
    queries.push(`${typeName} ${name}`);
    const entry = zone[name.toLowerCase()];
    const records = typeof entry === 'string' ? entry : (entry?.[typeName] ?? []);
    if (records === 'silent') return;
    const response = Packet.createResponseFromRequest(request);
    if (records === 'fail') response.header.rcode = SERVFAIL;
    else if (!entry) response.header.rcode = NXDOMAIN;
    else {
      const dataOf = (record) =>
        typeName === 'MX' ? { priority: record[0], exchange: record[1] } : { address: record };
      response.answers = records.map((record) => ({ name, type, class: Packet.CLASS.IN, ttl: 0, ...dataOf(record) }));
    }
    void send(response);
  });
  await server.listen(0, '127.0.0.1');
  const resolver = new Resolver({ timeout: 20_000, tries: 1 });
  resolver.setServers([`127.0.0.1:${server.address().port}`]);
  onTestFinished(() => {
    resolver.cancel();
    server.close();
  });
  return { resolver, queries };
}

/** A zone in which the mail of all `domains` goes to 127.0.0.1. */
export function loopbackZone(...domains) {
  const entries = domains.map((domain) => [domain, { MX: [[10, 'mx.example.net']] }]);
  return { ...Object.fromEntries(entries), 'mx.example.net': { A: ['127.0.0.1'] } };
}

/**
 * `script` answers by verb in lower case, or `greeting`: a reply, 'hang', 'drop', or a function of the command's address
 * and the session that gives one. Unless told otherwise, the host knows only the users whose name starts with `ann`.
 */
export async function startMailHost(script = {}) {
  const sessions = [];
  const sockets = new Set();
  const usual = {
    greeting: '220 mx.example.net ESMTP',
    rcpt: (address) => (address.startsWith('ann') ? '250 2.1.5 Ok' : '550 5.1.1 No such user'),
    quit: '221 Bye',
  };
  const server = createServer({ noDelay: true }, (socket) => {
    const session = [];
    sessions.push(session);
    sockets.add(socket);
    const answer = async (verb, address) => {
      const given = typeof script[verb] === 'function' ? await script[verb](address, session) : script[verb];
      const reply = given ?? (verb === 'rcpt' ? usual.rcpt(address) : usual[verb]) ?? '250 Ok';
      if (reply === 'drop') socket.destroy();
      else if (reply !== 'hang') socket[/^[24]21/.test(reply) ? 'end' : 'write'](`${reply}\r\n`);
    };
    socket.on('error', () => {}).on('close', () => sockets.delete(socket));
    createInterface({ input: socket, crlfDelay: Infinity })
      .on('error', () => {})
      .on('line', (line) => {
        session.push(line);
        void answer(/^\w*/.exec(line)[0].toLowerCase(), /<(.*)>/.exec(line)?.[1]);
      });
    void answer('greeting');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  return { port: server.address().port, sessions, sockets };
}

export const PROBE = { from: 'probe@example.org', clientName: 'probe.example.org' };

export async function collect(results) {
  const all = [];
  for await (const result of results) all.push(result);
  return all;
}
