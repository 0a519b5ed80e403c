// Two servers on this machine, with metrics. The first one stops halfway, and the second takes over.
import { Mailer } from 'postwire';
import { TestServer } from 'postwire/testing';

const [main, standby] = await Promise.all([TestServer.start(), TestServer.start()]);
const mailer = new Mailer({
  servers: [
    { name: 'main', ...main.options },
    { name: 'standby', ...standby.options },
  ],
  from: 'shop@example.com',
});

const sentBy = new Map();
mailer.on('sent', ({ receipt: { server } }) => sentBy.set(server, (sentBy.get(server) ?? 0) + 1));
mailer.on('failed', ({ error }) => console.error(`${error.messageId}: ${error.message}`));
mailer.on('server', ({ server, error }) =>
  console.log(error ? `${server} is down: ${error.message}` : `${server} is back`),
);

await mailer.connect();
for (let order = 1; order <= 6; order++) {
  if (order === 4) await main.close();
  const { server } = await mailer.send({ to: 'ann@example.net', subject: `Order ${order}`, text: 'It is on its way.' });
  console.log(`Order ${order} went through ${server}`);
}

console.log('\nMetrics, as Prometheus reads them:');
for (const { name, healthy } of mailer.stats.servers) {
  console.log(`mail_sent_total{server="${name}"} ${sentBy.get(name) ?? 0}`);
  console.log(`mail_server_up{server="${name}"} ${Number(healthy)}`);
}
console.log(`mail_failed_total ${mailer.stats.failed}`);

await mailer.disconnect();
await standby.close();
