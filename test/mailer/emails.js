/** A small email that its subject tells apart. */
export function note(subject = 'hello', more = {}) {
  return { to: 'ann@example.net', subject: String(subject), text: 'Hello', ...more };
}

export function notes(count) {
  return Array.from({ length: count }, (_, index) => note(index));
}

export function readers(count) {
  return Array.from({ length: count }, (_, index) => `r${index}@example.net`);
}

/** The receipt or the error of each. */
export function sendAll(mailer, emails, options) {
  return Promise.all(emails.map((email) => mailer.send(email, options).catch((error) => error)));
}
