// Times one client over a whole list, on one connection. Only postwire keeps a journal and signs its unsubscribe links.
import { readFileSync } from 'node:fs';
import { readTask, report } from '../task.mjs';
import { merge, recipient, template } from '../workloads.mjs';

const { client, server, list, journal: journalPath, bytes, privateKey, warmUp = 0 } = readTask();
const [from, subject, html] = ['Shop <news@example.com>', 'News for {{ name }}', template(bytes)];

const senders = {
  async postwire() {
    const [{ Mailer }, { Newsletter, readRecipients }] = await Promise.all([
      import('postwire'),
      import('postwire/newsletter'),
    ]);
    const mailer = new Mailer({
      ...server,
      dkim: privateKey && { domain: 'example.com', selector: 'bench', privateKey },
    });
    const unsubscribe = { url: 'https://example.com/u?token={{ token }}', secret: 'x'.repeat(32) };
    const newsletter = new Newsletter({ id: 'bench', listId: 'news.example.com', from, subject, html, unsubscribe });
    return {
      read: readRecipients,
      send: (rows, journal) => newsletter.send(mailer, rows, { journal }),
      close: () => mailer.disconnect(),
    };
  },

  async nodemailer() {
    const [{ default: nodemailer }, { compile }] = await Promise.all([import('nodemailer'), import('html-to-text')]);
    const { host, port, tls } = server;
    const dkim = privateKey && { domainName: 'example.com', keySelector: 'bench', privateKey };
    const transport = nodemailer.createTransport({
      host,
      port,
      tls,
      dkim,
      secure: true,
      pool: true,
      maxConnections: 1,
      maxMessages: Infinity,
    });
    const toText = compile();
    async function send(rows) {
      const underWay = [];
      for await (const row of rows) {
        const body = merge(html, row);
        const headers = {
          'List-Id': '<news.example.com>',
          'List-Unsubscribe': `<https://example.com/u/${row.id}>`,
          'List-Unsubscribe-Post': 'List-Unsubscribe=One-Click',
        };
        const to = { name: row.name, address: row.email };
        underWay.push(
          transport.sendMail({ from, to, subject: merge(subject, row), html: body, text: toText(body), headers }),
        );
        // A few ahead, so that the connection never waits for a conversion.
        if (underWay.length > 5) await underWay.shift();
      }
      await Promise.all(underWay);
    }
    function read(path) {
      const [keys, ...rows] = readFileSync(path, 'utf8')
        .trim()
        .split('\n')
        .map((line) => line.split(','));
      return rows.map((cells) => Object.fromEntries(keys.map((key, index) => [key, cells[index]])));
    }
    return { read, send, close: () => transport.close() };
  },
};

const beforeImport = performance.now();
const sender = await senders[client]();
if (warmUp > 0)
  await sender.send(
    Array.from({ length: warmUp }, (_, index) => recipient(index)),
    false,
  );
const start = performance.now();
await sender.send(sender.read(list), journalPath);
const end = performance.now();
await sender.close();
report({ totalMs: end - start, sinceImportMs: end - beforeImport });
