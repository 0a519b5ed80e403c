import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { htmlToText } from '../../src/message/text/html-to-text.js';

const URL = 'https://example.com/a';
const link = (label, href = URL) => `<a href="${href}">${label}</a>`;
const row = (...cells) => `<tr>${cells.map((cell) => `<td>${cell}</td>`).join('')}</tr>`;
const table = (...rows) => `<table>${rows.join('\n')}</table>`;
const lines = (...texts) => texts.join('\n');

test.each([
  ['the title, styles and scripts', '<head><title>No</title><style>p{color:red}</style></head><script>no()</script>'],
  ['Outlook comments', '<!--[if mso]><p>No</p><![endif]-->'],
  ['a preheader', `<div style="DISPLAY: none !important">No${'&#847;&zwnj;&nbsp;'.repeat(80)}</div>`],
  ['bare padding', `<div>${'&#847;&zwnj;&nbsp;'.repeat(80)}</div>`],
  [
    'clipped and transparent text',
    '<p style="max-height:0;overflow:hidden">No</p><p style="opacity:0">No</p><p hidden>No</p>',
  ],
  [
    'what a style sheet hides',
    '<style><!-- @import url(a.css); .a, p#b { display:none } --></style><p class="x a">No</p><p id="b">No</p>',
  ],
  ['pixels and image URLs', '<img src="t.gif" width="1" height="1" alt="No"><img src="data:image/png;base64,AAAA">'],
])('leaves out %s', (_, html) => expect(htmlToText(`${html}<p>Yes</p>`)).toBe('Yes'));

test.each([
  ['a class hidden on small screens', '<style>@media (max-width:600px){.a{display:none}}</style><p class="a">Yes</p>'],
  ['a class hidden by a sheet for print', '<style media="print">.a{display:none}</style><p class="a">Yes</p>'],
  ['a wrapper without a font size', '<div style="font-size:0;opacity:0.9"><p>Yes</p></div>'],
  ['what all but Outlook show', '<!--[if !mso]><!--><p>Yes</p><!--<![endif]-->'],
  ['a footer after the document', '<html><body></body></html><p>Yes</p>'],
  ['alt text', '<img src="a.png" alt=" Yes ">'],
])('keeps %s', (_, html) => expect(htmlToText(html)).toBe('Yes'));

test.each([
  ['letter case', '<h1>Hello iPhone</h1><p>Hi</p>', 'Hello iPhone\n\nHi'],
  ['spaces as a browser does', '<p> a\n\tb <b> c</b>d&nbsp;e </p>', 'a b cd e'],
  ['entities decoded once', '&amp;lt; &euro;', '&lt; €'],
  ['joiners in words and emoji', 'می\u200cخواهم 👩\u200d💻', 'می\u200cخواهم 👩\u200d💻'],
  ['preformatted text', table(row('<pre>  a  1\n  b  2</pre>')), '  a  1\n  b  2'],
  ['lists', '<ol start="3"><li>a<ul><li>b</ul><li>c</ol>', ' 3. a\n    * b\n 4. c'],
  ['lists with odd numbers', '<ol type="i" start="50000"><li>a</ol><ol start="x"><li>b</ol>', ' 50000. a\n\n 1. b'],
  ['raised digits apart', '$19<sup>99</sup> on the 1<sup>st</sup>', '$19^99 on the 1st'],
  ['spans shown as blocks apart', '<span style="display:block">a</span><span style="display:block">b</span>', 'a\nb'],
])('writes %s', (_, html, text) => expect(htmlToText(html)).toBe(text));

describe('a link', () => {
  test('has its entities decoded as in an attribute', () => {
    expect(htmlToText(link('Go', `${URL}?a=1&amp;b=2&copy=3`))).toBe(`Go ( ${URL}?a=1&b=2&copy=3 )`);
  });

  test('is never wrapped, and touches no punctuation', () => {
    const long = `${URL}/${'ab-cd'.repeat(30)}`;
    expect(htmlToText(`Open ${link(long, long)}. Or ${link('this')}.`)).toBe(`Open ${long} . Or this ( ${URL} ).`);
  });

  test('does not run into the next', () => {
    expect(htmlToText(link('A') + link('B', `${URL}b`))).toBe(`A ( ${URL} ) B ( ${URL}b )`);
  });

  test('shows its target once for a picture and its headline, and again further down', () => {
    const story = 'word '.repeat(20).trim();
    expect(htmlToText(`${link('<img alt="Cup">')}<h2>${link('New cups')}</h2><p>${story}</p>${link('Buy')}`)).toBe(
      `Cup ( ${URL} )\n\nNew cups\n\n${story}\n\nBuy ( ${URL} )`,
    );
  });

  test.each([
    ['example.com/a', URL, URL],
    ['<img src="a.png">', URL, URL],
    ['a@example.com', 'mailto:a@example.com', 'a@example.com'],
    ['Leave', 'mailto:a@example.com?subject=stop', 'Leave ( mailto:a@example.com?subject=stop )'],
    ['+1 555-0100', 'tel:+15550100', '+1 555-0100'],
    ['Top', '#top', 'Top'],
    ['Run', 'javascript:run()', 'Run'],
  ])('labelled %s to %s', (label, href, text) => expect(htmlToText(link(label, href))).toBe(text));
});

describe('a table', () => {
  test('of data is aligned, however deep in layout it lies', () => {
    const data = table(
      '<tr><th>Item</th><th>Qty</th><th>Price</th></tr>',
      row('Cups<br>white', '2', '10.00'),
      row('抹茶', '10', '6.50'),
      '<tr><td colspan="2">Total</td><td>85.00</td></tr>',
    );
    expect(htmlToText(table(row('&nbsp;'), row('', table(row(data)), ''), row('<br><br><br>'), row('Thanks')))).toBe(
      lines(
        'Item    Qty   Price',
        'Cups    2     10.00',
        'white',
        '抹茶    10    6.50',
        'Total         85.00',
        '',
        'Thanks',
      ),
    );
  });

  test('keeps its columns under a rowspan', () => {
    expect(htmlToText(table('<tr><td rowspan="2">Mon</td><td>a</td></tr>', row('b')))).toBe('Mon   a\n      b');
  });

  test('of layout is read column by column', () => {
    expect(htmlToText(table(row('<h2>A</h2>one', '<h2>B</h2>two')))).toBe('A\n\none\n\nB\n\ntwo');
  });

  test('is not padded for a huge span, or past any screen', () => {
    expect(htmlToText(table('<tr><td colspan="999999999" rowspan="999999999">a</td><td>b</td></tr>'))).toBe('a   b');
    const wide = 'w'.repeat(70);
    expect(htmlToText(table(row(wide, wide, wide), row('a', 'b', 'c'))).split('\n')[1]).toBe('a   b   c');
  });
});

test('no visible word is lost or repeated, however broken the markup', () => {
  const names = 'table tbody tr td th caption ul ol li p div b pre blockquote h1 br hr sup body'.split(' ');
  const tag = fc.constantFrom(...names.flatMap((name) => [`<${name}>`, `</${name}>`]), `<a href="${URL}">`, '</a>');
  fc.assert(
    fc.property(fc.array(fc.option(tag, { freq: 3 }), { maxLength: 40, size: 'max' }), (tags) => {
      const html = tags.map((each, index) => each ?? `w${index};`).join('');
      expect(htmlToText(html).match(/w\d+;/g)?.sort()).toEqual(html.match(/w\d+;/g)?.sort());
    }),
    { seed: 15, numRuns: 1000 },
  );
});

test('an element may have any name', () => {
  expect(htmlToText('<p>a <constructor>b</constructor> <__proto__>c</p>')).toBe('a b <__proto__>c');
});
