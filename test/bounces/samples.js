// Reports written for these tests, in the layouts that mail servers use.
export const MESSAGE_ID = '<issue-7@example.com>';
export const DAEMON = 'Mail Delivery System <MAILER-DAEMON@mx.example.com>';

export const returned = ({ to = 'ann@example.net', messageId = MESSAGE_ID, body = 'Hello.' } = {}) =>
  `Received: from app.example.com by mx.example.com\nFrom: news@example.com\nTo: ${to}\nSubject: News\nMessage-ID: ${messageId}\n\n${body}\n`;

export function mail({ from = DAEMON, to = 'bounces@example.com', subject = 'Returned mail', headers = '', body }) {
  return `From: ${from}\nTo: ${to}\nSubject: ${subject}\n${headers && `${headers}\n`}\n${body}\n`;
}

/** `parts` are pairs of a content type and its content. */
export function multipart(type, parts, { headers, ...fields } = {}) {
  const body = `${parts.map(([name, content]) => `--part\nContent-Type: ${name}\n\n${content}\n`).join('')}--part--`;
  const all = [headers, `Content-Type: multipart/${type}; boundary=part`].filter(Boolean).join('\n');
  return mail({ ...fields, headers: all, body });
}

export function group({ address = 'ann@example.net', action = 'failed', status = '5.1.1', diagnostic, original } = {}) {
  return [
    original && `Original-Recipient: rfc822;${original}`,
    `Final-Recipient: rfc822; ${address}`,
    `Action: ${action}`,
    `Status: ${status}`,
    diagnostic && `Diagnostic-Code: smtp; ${diagnostic}`,
  ]
    .filter(Boolean)
    .join('\n');
}

export function dsn({ groups, notice = 'Your message could not be delivered.', messageId, ...rest } = {}) {
  const { from, to, subject, headers, ...recipient } = rest;
  return multipart(
    'report; report-type=delivery-status',
    [
      ['text/plain', notice],
      [
        'message/delivery-status',
        ['Reporting-MTA: dns; mx.example.com', ...(groups ?? [group(recipient)])].join('\n\n'),
      ],
      ['message/rfc822', returned({ to: recipient.address, messageId })],
    ],
    { from, to, subject, headers },
  );
}

export function complaint({ type = 'abuse', fields = '', address, messageId } = {}) {
  return multipart(
    'report; report-type=feedback-report',
    [
      ['text/plain', 'A reader has reported this message.'],
      ['message/feedback-report', `Feedback-Type: ${type}\nVersion: 1\n${fields}`],
      ['message/rfc822', returned({ to: address, messageId })],
    ],
    { from: 'feedback@example.net', subject: 'FW: News' },
  );
}

/** A bounce without status fields. */
export const freeText = (notice, fields) => mail({ ...fields, body: `${notice}\n\n${returned()}` });

/** Each says that ann@example.net does not exist. */
export const UNKNOWN_USER = {
  Exim: freeText(
    'A message that you sent could not be delivered. The following address(es) failed:\n\n  ann@example.net\n    host mx.example.net [192.0.2.1]\n    SMTP error from remote mail server after RCPT TO:<ann@example.net>:\n    550 No such person here\n\n------ This is a copy of the message, including all the headers. ------',
    { headers: 'X-Failed-Recipients: ann@example.net' },
  ),
  qmail: freeText(
    "I wasn't able to deliver your message.\n\n<ann@example.net>:\nSorry, no mailbox here by that name. (#5.1.1)\n\n--- Below this line is a copy of the message.",
  ),
  Sendmail: freeText(
    '   ----- Transcript of session follows -----\n... while talking to mx.example.net.:\n>>> RCPT To:<ann@example.net>\n<<< 550 No such user\n550 <ann@example.net>... User unknown',
  ),
  Exchange: freeText(
    'Your message did not reach some or all of the intended recipients.\n\n  Subject: News\n\n  ann@example.net on 1/2/2030 3:04 PM\n    Recipient not found',
    { from: 'System Administrator <postmaster@example.net>', subject: 'Undeliverable: News' },
  ),
  'German Exchange': freeText(
    "Fehler bei der Nachrichtenzustellung an folgende Empfänger:\n\nann@example.net\n\nGenerierender Server: mx.example.net\n\nann@example.net\nRemote Server returned '550 5.1.10 RESOLVER.ADR.RecipientNotFound; not found'",
    { from: 'postmaster@example.net', subject: 'Unzustellbar: News' },
  ),
  Gmail: freeText(
    "** Address not found **\n\nYour message wasn't delivered to ann@example.net because the address couldn't be found.\n\nThe response was:\n\n550 5.1.1 The email account that you tried to reach does not exist.",
  ),
  Yahoo: freeText('We were unable to deliver your message.\n\n<ann@example.net>:\n550: 5.1.1 User unknown'),
  'a reply before the address': freeText(
    'Could not be delivered because of\n\n550 5.1.1 User unknown\n\nThese recipients were affected:\n    ann@example.net',
  ),
  Japanese: freeText('次の宛先へ送信できませんでした。\n\nann@example.net\nユーザーが見つかりません', {
    subject: '配信不能',
  }),
  Chinese: freeText('无法发送到 ann@example.net，原因：收件人不存在', {
    from: 'PostMaster@example.net',
    subject: '系统退信',
  }),
  'HTML alone': mail({
    headers: 'Content-Type: text/html',
    body: `<style>p{}</style><p>Delivery has failed.</p><p>&lt;ann@example.net&gt;<br>550 5.1.1 User unknown</p><p>Message-ID: ${MESSAGE_ID.replace('<', '&lt;')}</p>`,
  }),
  'fields in the text': freeText(`Delivery failed.\n\n${group({ diagnostic: '550 5.1.1 User unknown' })}`),
  'a wrapped report': multipart('mixed', [
    ['text/plain', 'A gateway has checked this message.'],
    ['message/rfc822', dsn().replaceAll('--part', '--inner').replace('boundary=part', 'boundary=inner')],
  ]),
  'Amazon SES': mail({
    from: 'no-reply@sns.amazonaws.com',
    body: `${JSON.stringify({
      bounce: {
        bouncedRecipients: [{ emailAddress: 'ann@example.net', diagnosticCode: 'smtp; 550 5.1.1 no such user' }],
      },
      mail: { commonHeaders: { messageId: MESSAGE_ID } },
    })}\n\n--\nA footer.`,
  }),
};

export const mbox = (messages) =>
  messages.map((message) => `From MAILER-DAEMON Tue Jan  1 00:00:00 2030\n${message}\n`).join('');
