// Several messages on one connection. The source may be a generator of any length.
import { withMailer } from './destination.js';

function* reminders(to) {
  for (const day of ['Monday', 'Tuesday', 'Wednesday']) {
    yield { to, subject: `Your table on ${day}`, html: `<p>We expect you on <b>${day}</b> at 7 pm.</p>` };
  }
}

await withMailer(async (mailer, to) => {
  for await (const result of mailer.sendMany(reminders(to))) {
    console.log(`${result.email.subject}: ${result.ok ? 'sent' : result.error.message}`);
    if (!result.ok) process.exitCode = 1;
  }
});
