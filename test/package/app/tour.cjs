// Uses each part of postwire that loads on first use. It imports nothing itself, so that every toolchain can run it.
// `CHECK` comes from `startServer` in ../kit.js, whose `expectTour` knows what must arrive.
module.exports = async function tour({ core, smtp, eml, newsletter, verify }) {
  const { options, dkim, csv } = JSON.parse(process.env.CHECK);
  const mailer = new core.Mailer({ ...options, dkim });
  const from = 'shop@example.com';
  const to = 'ann@example.net';

  const parsed = await eml.parseEml(Buffer.from('Subject: =?koi8-r?B?8NLJ18XU?=\r\n\r\nHi'));
  const { ok } = await new verify.Verifier({ resolver: false }).verify(to);
  await mailer.send({ from, to, subject: `${parsed.subject} ${ok}`, html: '<p>Automatic &euro;</p>' });
  await mailer.send(new core.Email({ from, to, subject: 'Legacy', text: { content: '日本語', charset: 'shift_jis' } }));

  const news = new newsletter.Newsletter({
    id: 'march',
    from,
    subject: 'For {{ name }}',
    html: '<p>News</p>',
    unsubscribe: false,
  });
  await news.send(mailer, newsletter.readRecipients(csv), { journal: false });
  await mailer.disconnect();

  const client = await smtp.SmtpClient.connect(options);
  await client.quit();
};
