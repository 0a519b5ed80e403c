// npm start: several HTML emails over one session.
import { Attachment } from 'postwire';
import { withMailer } from './destination.js';

const emails = [
  {
    subject: 'Bienvenue au café ☕',
    html: '<img src="cid:logo" alt="Café Postwire"><h1>Welcome, Zoë 🌍</h1><p>See <a href="https://example.com/menu">our menu</a>.</p>',
    attachments: [Attachment.fromFile(new URL('logo.png', import.meta.url), { cid: 'logo' })],
  },
  {
    subject: 'Your receipt for 11,40 €',
    html: `<h1>Thank you</h1>
      <table>
        <tr><th>Item</th><th>Qty</th><th>Price</th></tr>
        <tr><td>Café crème</td><td>2</td><td>7,00 €</td></tr>
        <tr><td>Éclair</td><td>1</td><td>4,40 €</td></tr>
      </table>`,
    attachments: [{ filename: 'reçu.csv', content: 'item,qty,price\nCafé crème,2,7.00\nÉclair,1,4.40\n' }],
  },
  {
    subject: 'News for spring 🌱',
    html: '<h1>New this week</h1><ul><li>Crème brûlée</li><li>Longer hours</li></ul><p><a href="https://example.com/leave/42">Unsubscribe</a></p>',
    listId: 'Café news <news.example.com>',
    listUnsubscribe: { url: 'https://example.com/leave/42', oneClick: true },
  },
];

await withMailer(async (mailer, to) => {
  for (const email of emails) {
    const { reply } = await mailer.send({ ...email, to });
    console.log(`Sent "${email.subject}": ${reply.code} ${reply.text}`);
  }
});
