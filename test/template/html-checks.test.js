import { expect, test } from 'vitest';
import { checkHtml, findMergeTags } from '../../src/template/html-checks.js';

const kindsIn = (html) => checkHtml(html, { contentIds: ['logo', 'a@b'] }).map(({ kind }) => kind);

test.each([
  ['Hi *|FNAME|*', 'merge-tag'],
  ['<a href="*|UNSUB|*">x</a>', 'merge-tag'],
  ['<a href="https://example.com/?u=*%7CUNIQID%7C*">x</a>', 'merge-tag'],
  ['Hi %%name%%', 'merge-tag'],
  ['Hi %FIRSTNAME%,', 'merge-tag'],
  ['Hi %recipient.first%', 'merge-tag'],
  ['Hi «First_Name»', 'merge-tag'],
  ['Hi [firstname,fallback=you]', 'merge-tag'],
  ['<img src="cid:banner">', 'missing-cid'],
  ['<td style="background:url(cid:banner)">', 'missing-cid'],
  ['<img src=images/a.png>', 'relative-url'],
  ['<img src="file:///C:/a.png">', 'relative-url'],
  ['<img src="C:\\a.png">', 'relative-url'],
  ['<img src="//example.com/a.png">', 'relative-url'],
  ['<img srcset="https://example.com/a.png 1x, b.png 2x">', 'relative-url'],
  ['<a href="www.example.com">x</a>', 'relative-url'],
  ["<style>td { background: url('/a.png') }</style>", 'relative-url'],
])('%s is found on its line', (html, kind) => {
  expect(checkHtml(`<p>One</p>\n${html}\n`, { contentIds: [] })).toMatchObject([{ level: 'error', kind, line: 2 }]);
});

test.each([
  '<img src="cid:logo"><img src="CID:a%40b"><img src="data:image/png;base64,AA==">',
  '<a href="#top">a</a><a href="mailto:a@example.com">b</a><a href="tel:+1">c</a><a href=" https://example.com">d</a>',
  '<a href="https://example.com/%C3%BCBER%20ALLES%20">50% OFF, 20%-30%</a> «Bonjour»',
  '<pre>${name} and [[link]]</pre><!-- *|MC_PREVIEW|* <img src="old.png"> -->',
  '<link rel="File-List" href="a_files/filelist.xml">',
])('%s is sound', (html) => {
  expect(kindsIn(html)).toEqual([]);
});

test("Gmail's clip is counted in bytes", () => {
  expect([kindsIn('a'.repeat(60_000)), kindsIn('é'.repeat(60_000))]).toEqual([[], ['clipped']]);
});

test('the tags that are left in a text include those of Liquid, each once', () => {
  expect(findMergeTags('{{ name }}\n*|CITY|* {{ name }}')).toEqual([
    { tag: '{{ name }}', line: 1 },
    { tag: '*|CITY|*', line: 2 },
  ]);
});
