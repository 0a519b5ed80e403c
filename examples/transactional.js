// One message, and each thing that can become of it.
import { withMailer } from './destination.js';

await withMailer(async (mailer, to) => {
  try {
    const receipt = await mailer.send({
      to,
      subject: 'Reset your password',
      html: '<p>Choose a <a href="https://example.com/reset?token=8f3a">new password</a> within an hour.</p>',
    });
    console.log(`Accepted as ${receipt.messageId}`);
  } catch (error) {
    if (error.maybeDelivered)
      console.error(`In doubt. Look for ${error.messageId} in the server's log before sending again.`);
    else if (error.retryable) console.error('Not sent. It is safe to try again later.');
    else console.error('Not sent, and trying again will not help.');
    throw error;
  }
});
