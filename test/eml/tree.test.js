import { buffer } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import { parseEml } from '../../src/eml/index.js';
import { eml, latin1, multipart, ORDER, outline, viewOf } from './samples.js';

describe('the tree', () => {
  it('gives the everyday view and IMAP sections in one call', async () => {
    const email = await parseEml(ORDER);
    expect(await viewOf(email)).toEqual({
      from: 'Müller Shop <shop@example.com>',
      to: ['Ann <ann@example.net>', 'bob@example.net'],
      subject: 'Your order',
      date: new Date('2026-04-28T08:32:00Z'),
      messageId: '<order-1@example.com>',
      text: 'Grüße\nShop',
      html: '<img src="cid:logo">',
      attachments: [
        [undefined, '\0\x01\x02'],
        ['a.pdf', '%PDF'],
      ],
      tree: [
        ' multipart/mixed',
        '1 multipart/alternative',
        '1.1 text/plain',
        '1.2 multipart/related',
        '1.2.1 text/html',
        '1.2.2 image/png',
        '2 application/pdf',
        '3 message/rfc822',
        '3.TEXT multipart/mixed',
        '3.1 text/plain',
        '3.2 text/plain',
      ],
    });
    expect(email.attachments).toMatchObject([
      { cid: 'logo', inline: true, size: 3 },
      { inline: false, size: 4 },
      { section: '3' },
    ]);
    expect(email.warnings).toEqual([]);
  });

  it('numbers a single part 1, at the root and in an attached message', async () => {
    expect(outline(await parseEml('Subject: a\n\nb'))).toEqual(['1 text/plain']);
    expect(outline(await parseEml('Content-Type: message/rfc822\n\nSubject: a\n\nb'))).toEqual([
      '1 message/rfc822',
      '1.1 text/plain',
    ]);
  });

  it('gives back the source of the message and of each part', async () => {
    const { root } = await parseEml(ORDER);
    expect(await root.raw()).toEqual(ORDER);
    expect(latin1(await root.children[2].children[0].children[1].raw())).toBe('\r\ntwo');
    expect(latin1(await root.children[1].raw())).toMatch(/^Content-Type: application\/pdf\r\n.*\r\n\r\nJVBE\r\nRg==$/s);
  });

  it('reads a part again and again, whatever the caller did to the last result', async () => {
    const { root } = await parseEml(eml('Subject: a', '', 'body'));
    for (const bytes of [await root.bytes(), await root.raw(), ...(await root.stream().toArray())]) bytes.fill(0);
    expect([await root.text(), latin1(await buffer(root.stream()))]).toEqual(['body', 'body']);
  });

  it.each([
    ['base64', (inner) => inner.toString('base64')],
    ['quoted-printable', (inner) => latin1(inner).replaceAll('=', '=3D')],
    ['7bit', latin1],
  ])('enters a message attached in %s', async (encoding, encode) => {
    const header = [
      'Content-Type: message/rfc822',
      'Content-Disposition: attachment',
      `Content-Transfer-Encoding: ${encoding}`,
    ];
    const email = await parseEml(eml(...multipart('mixed', 'o', ['', 'See below'], [...header, '', encode(ORDER)])));
    const [attached] = email.attachments;
    expect(email.text).toBe('See below');
    expect(attached.children[0].headers.get('subject')).toBe('Your order');
    expect(outline(email)).toContain('2.1.2.2 image/png');
    expect([await attached.bytes(), await attached.children[0].raw()]).toEqual([ORDER, ORDER]);
  });

  it('takes the parts of a digest for messages', async () => {
    const email = await parseEml(eml(...multipart('digest', 'd', ['', 'Subject: One', '', 'x'])));
    expect(email.attachments[0].children[0].headers.get('Subject')).toBe('One');
  });

  it('splits only at whole delimiter lines, with or without padding', async () => {
    const source = eml(
      'Content-Type: multipart/mixed; boundary=b',
      '',
      'preamble',
      '--b \t',
      '',
      '--bb',
      ' --b',
      '--b-',
      '--b--  ',
      '--b',
      'epilogue',
    );
    expect(await parseEml(source)).toMatchObject({ text: '--bb\n --b\n--b-', attachments: [], warnings: [] });
  });

  it('joins the texts around an image, and keeps a text file out of them', async () => {
    const file = ['Content-Type: text/plain; name=a.txt', '', 'a', 'b'];
    const email = await parseEml(
      eml(...multipart('mixed', 'b', ['', 'above'], ['Content-Type: image/png', '', 'x'], ['', 'below'], file)),
    );
    expect(email.text).toBe('above\nbelow');
    expect(await email.attachments[1].text()).toBe('a\r\nb');
  });

  it('takes the start of a related as the document', async () => {
    const page = (id) => ['Content-Type: text/html', `Content-ID: <${id}>`, '', id];
    const [type, ...rest] = multipart('related', 'b', page('frame'), page('main'));
    expect(await parseEml(eml(`${type}; start="<main>"`, ...rest))).toMatchObject({
      html: 'main',
      attachments: [{ cid: 'frame' }],
    });
  });
});

describe('bodyStructure', () => {
  it('describes a text with its encoded size and lines', async () => {
    const { root } = await parseEml(eml('Subject: a', '', 'one', 'two', ''));
    expect(root.bodyStructure()).toBe('("TEXT" "PLAIN" ("CHARSET" "US-ASCII") NIL NIL "7BIT" 10 2 NIL NIL NIL NIL)');
  });

  it('describes a multipart and a file', async () => {
    const file = [
      'Content-Type: image/png',
      'Content-ID: <i>',
      'Content-Description: a "b"',
      'Content-Language: de, en-GB',
      "Content-Disposition: inline; filename*=utf-8''%C3%A4",
      'Content-Transfer-Encoding: base64',
      '',
      'AAEC',
    ];
    const { root } = await parseEml(eml(...multipart('mixed', 'b', ['', 'x', ''], file)));
    expect(root.bodyStructure()).toBe(
      '(("TEXT" "PLAIN" ("CHARSET" "US-ASCII") NIL NIL "7BIT" 3 1 NIL NIL NIL NIL)' +
        '("IMAGE" "PNG" NIL "<i>" "a \\"b\\"" "BASE64" 4 NIL ("INLINE" ("FILENAME" "=?UTF-8?B?w6Q=?=")) ("de" "en-GB") NIL)' +
        ' "MIXED" ("BOUNDARY" "b") NIL NIL NIL)',
    );
  });

  it('gives an attached message its envelope, with groups and literals', async () => {
    const inner = 'From: Ann <ann@example.com>\r\nTo: Team: b@example.com;\r\nSubject: é\r\n\r\nx\r\n';
    const { root } = await parseEml(`Content-Type: message/rfc822\r\n\r\n${inner}`);
    const ann = '(("Ann" NIL "ann" "example.com"))';
    expect(root.bodyStructure()).toBe(
      `("MESSAGE" "RFC822" NIL NIL NIL "7BIT" ${Buffer.byteLength(inner)} (NIL {2}\r\né ${ann} ${ann} ${ann} ` +
        '((NIL NIL "Team" NIL)(NIL NIL "b" "example.com")(NIL NIL NIL NIL)) NIL NIL NIL NIL) ' +
        '("TEXT" "PLAIN" ("CHARSET" "US-ASCII") NIL NIL "7BIT" 3 1 NIL NIL NIL NIL) 5 NIL NIL NIL NIL)',
    );
  });
});
