// An inline image, a file that streams from disk, and content from memory.
import { Attachment } from 'postwire';
import { withMailer } from './destination.js';

await withMailer((mailer, to) =>
  mailer.send({
    to,
    subject: 'Your files',
    html: '<img src="cid:logo" alt="Café Postwire"><p>The licence and your order are attached.</p>',
    attachments: [
      Attachment.fromFile(new URL('logo.png', import.meta.url), { cid: 'logo' }),
      Attachment.fromFile(new URL('../LICENSE', import.meta.url), { filename: 'licence.txt' }),
      { filename: 'order.json', content: JSON.stringify({ item: 'Éclair', quantity: 1 }) },
    ],
  }),
);
