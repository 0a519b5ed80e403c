import { type EmailInit, Mailer, type MailerOptions, type Receipt } from 'postwire';
import { parseEml } from 'postwire/eml';

export const mailer = new Mailer((JSON.parse(process.env.CHECK!) as { options: MailerOptions }).options);

// @ts-expect-error If the types had fallen back to `any`, this would be no error.
export const wrong: EmailInit = { subject: [] };

async function main(): Promise<Receipt> {
  const { subject } = await parseEml('Subject: Typed\r\n\r\nHi');
  const email: EmailInit = { from: 'shop@example.com', to: 'ann@example.net', subject, text: 'Hi' };
  return mailer.send(email);
}

void main();
