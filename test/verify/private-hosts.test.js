// No test here connects anywhere: the injected createSocket records its target and fails.
import { expect, test } from 'vitest';
import { Verifier } from '../../src/verify/index.js';
import { PROBE, startDns } from './network.js';

async function dialled(resolver, probe) {
  const targets = [];
  const createSocket = async ({ host, port }) => {
    targets.push(`${host} ${port}`);
    throw new Error('recorded only');
  };
  const verifier = new Verifier({ resolver, probe: { ...PROBE, createSocket, ...probe } });
  const { verdict, reason } = await verifier.verify('ann@example.com');
  return { verdict, reason, targets };
}

function resolverGiving(ips, exchange = 'mx.example.com') {
  return {
    resolveMx: async () => [{ priority: 10, exchange }],
    resolve4: async () => ips.filter((ip) => !ip.includes(':')),
    resolve6: async () => ips.filter((ip) => ip.includes(':')),
  };
}

const HELD_BACK = { verdict: 'unknown', reason: 'private-host', targets: [] };

test.each(
  `0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 127.255.0.9 169.254.1.1 172.16.0.1 172.31.255.255 192.0.0.8 192.0.2.1
  192.168.1.1 198.19.0.1 203.0.113.1 224.0.0.1 255.255.255.255 :: ::1 0:0:0:0:0:0:0:1 ::ffff:127.0.0.1 ::ffff:a00:1
  ::10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2001::1 2001:db8::1 2002:7f00:1:: fc00::1 FD00::1 fe80::1 fec0::1 ff02::1`.split(
    /\s+/,
  ),
)('%s is dialled only with allowPrivateHosts', async (ip) => {
  expect(await dialled(resolverGiving([ip]))).toEqual(HELD_BACK);
  expect(await dialled(resolverGiving([], ip))).toEqual(HELD_BACK);
  expect((await dialled(resolverGiving([ip]), { allowPrivateHosts: true })).targets).toEqual([`${ip} 25`]);
});

test.each(['11.0.0.1', '100.128.0.1', '172.32.0.1', '223.255.255.1', '2a00::1', '64:ff9b::b00:1'])(
  '%s is public',
  async (ip) => {
    expect(await dialled(resolverGiving([ip]))).toMatchObject({ reason: 'unreachable', targets: [`${ip} 25`] });
  },
);

test.each(['localhost', '0x7f.1', '2130706433'])('%s from a resolver is never dialled', async (answer) => {
  expect(await dialled(resolverGiving([answer]))).toEqual(HELD_BACK);
});

test('of mixed answers only the public ones are dialled, by address and after one look-up', async () => {
  const { resolver, queries } = await startDns({
    'example.com': { MX: ['a', 'b'].map((name, i) => [i, `${name}.example.com`]) },
    'a.example.com': { A: ['10.0.0.1'] },
    'b.example.com': { A: ['127.0.0.1', '11.0.0.1'], AAAA: ['fd00::1'] },
  });
  expect((await dialled(resolver)).targets).toEqual(['11.0.0.1 25']);
  expect(queries.filter((query) => query === 'A b.example.com')).toHaveLength(1);
});

test('a domain without MX records is checked too', async () => {
  const { resolver } = await startDns({ 'example.com': { A: ['192.168.0.1'] } });
  expect(await dialled(resolver)).toEqual(HELD_BACK);
});

test('a domain with many hosts and addresses gets a bounded number of tries', async () => {
  const resolver = resolverGiving(Array.from({ length: 20 }, (_, i) => `11.0.0.${i}`));
  resolver.resolveMx = async () =>
    Array.from({ length: 50 }, (_, i) => ({ priority: i, exchange: `${i}.example.com` }));
  expect((await dialled(resolver)).targets).toHaveLength(10);
});
