import * as core from 'postwire';
import * as bounces from 'postwire/bounces';
import * as eml from 'postwire/eml';
import * as newsletter from 'postwire/newsletter';
import { MailQueue } from 'postwire/queue';
import * as smtp from 'postwire/smtp';
import * as verify from 'postwire/verify';
import tour from '../../../tour.cjs';

export async function POST() {
  await tour({ core, bounces, smtp, eml, newsletter, verify });
  // The queue's optional peers are not installed, which must not break the build.
  return new Response(typeof MailQueue);
}
