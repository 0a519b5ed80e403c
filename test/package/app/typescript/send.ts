import { type EmailInit, Mailer, type MailerOptions, type Receipt } from 'postwire';
import { parseEml } from 'postwire/eml';

export const mailer = new Mailer((JSON.parse(process.env.CHECK!) as { options: MailerOptions }).options);

async function main(): Promise<Receipt> {
  const { subject } = await parseEml('Subject: Typed\r\n\r\nHi');
  const email: EmailInit = { from: 'shop@example.com', to: 'ann@example.net', subject, text: 'Hi' };
  // @ts-expect-error This fails to fail if the types were not found.
  void (5 satisfies EmailInit['subject']);
  return mailer.send(email);
}

void main();
