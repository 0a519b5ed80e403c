// Each client as its documentation would have it set up for speed, on one connection.
// `send` takes { from, to, subject, html, text?, file? } and makes the text part if there is none.

async function textMaker(needsText) {
  return needsText ? (await import('html-to-text')).compile() : undefined;
}

export const clients = {
  async postwire(server, { pipelining }) {
    const { Attachment, Mailer } = await import('postwire');
    const mailer = new Mailer({ ...server, pipelining });
    return {
      send: ({ file, ...email }) => mailer.send(file ? { ...email, attachments: [Attachment.fromFile(file)] } : email),
      close: () => mailer.disconnect(),
    };
  },

  async nodemailer({ host, port, tls }, { needsText }) {
    const { default: nodemailer } = await import('nodemailer');
    const toText = await textMaker(needsText);
    const transport = nodemailer.createTransport({
      host,
      port,
      tls,
      secure: true,
      pool: true,
      maxConnections: 1,
      maxMessages: Infinity,
    });
    return {
      send: ({ file, ...email }) =>
        transport.sendMail({
          ...email,
          text: email.text ?? toText(email.html),
          attachments: file ? [{ path: file }] : undefined,
        }),
      close: () => transport.close(),
    };
  },

  async emailjs({ host, port, tls }, { needsText }) {
    const { SMTPClient } = await import('emailjs');
    const toText = await textMaker(needsText);
    const client = new SMTPClient({ host, port, ssl: tls, timeout: 120_000 });
    return {
      send({ file, html, text = toText(html), ...header }) {
        const files = file ? [{ path: file, type: 'application/octet-stream', name: 'file.bin' }] : [];
        return client.sendAsync({ ...header, text, attachment: [{ data: html, alternative: true }, ...files] });
      },
      close: () => client.smtp.close(),
    };
  },

  /** Replays ready-made bytes, in as few round trips as a client that never has two messages in doubt can. */
  async floor({ host, port, tls }, { sample: { file, ...sample } }) {
    const { Attachment, Email } = await import('postwire');
    const eml = await new Email({ ...sample, attachments: file ? [Attachment.fromFile(file)] : [] }).toEml();
    const content = Buffer.from(`${Buffer.from(eml).toString('latin1').replaceAll('\n.', '\n..')}.\r\n`, 'latin1');
    const envelope = 'MAIL FROM:<shop@example.com>\r\nRCPT TO:<reader@example.net>\r\nDATA\r\n';
    const { connect } = await import('node:tls');
    const socket = connect({ host, port, ...tls })
      .setNoDelay(true)
      .setEncoding('latin1');
    const queue = [];
    socket.on('data', (replies) => {
      for (const reply of replies.split('\r\n')) {
        if (reply.endsWith('queued')) queue.shift()();
        if (!reply.startsWith('354')) continue;
        socket.cork();
        socket.write(content);
        if (queue.length > 1) socket.write(envelope);
        socket.uncork();
      }
    });
    return {
      send: () => new Promise((resolve) => queue.push(resolve) === 1 && socket.write(envelope)),
      close: () => socket.destroy(),
    };
  },
};
