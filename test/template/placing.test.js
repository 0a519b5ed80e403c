import fc from 'fast-check';
import { DomUtils, parseDocument } from 'htmlparser2';
import { expect, test } from 'vitest';
import { makeNewsletter } from '../newsletter/newsletter-kit.js';

const render = (init, row) => makeNewsletter(init).render({ email: 'ann+news@example.com', ...row });
const htmlOf = async (html, row) => (await render({ html }, row)).html;
const attributesOf = async (html, row) =>
  DomUtils.findOne(() => true, parseDocument(await htmlOf(html, row)).children).attribs;
const AWKWARD = 'a+b c&d=e#f/é%';

test.each([
  '<a href="https://example.com/?x=1&amp;e={{ v }}">x</a>',
  "<A class=b\nHREF = 'https://example.com/?e={{ v | escape }}'>x</a>",
  '<a href=https://example.com/?e={{ v }}>x</a>',
  '<a href="https://example.com/?e={{ v | url_encode }}">x</a>',
  '<a href="https://example.com/?e={{ v | cgi_escape | strip | escape }}">x</a>',
  '<a href="{{ base }}&e={{ v }}">x</a>',
  '<a href="mailto:a@example.com?e={{ v }}">x</a>',
  '{% assign w = v | url_encode %}<a href="https://example.com/?e={{ w }}">x</a>',
  '{% capture u %} https://example.com/?e={{ v }} {% endcapture %}<a href="{{ u | strip }}">x</a>',
  '<a href="https://example.com/?e=%7B%7B v %7D%7D">x</a>',
  '<a href="https://example.com/?e=%7b%7b%20v%20%7C%20default:%20%22x%22%20%7d%7d">x</a>',
  '<a href="https://example.com/?e={{%20v%20}}">x</a>',
  '<a href="https://example.com/?%7B%25 if v %25%7De={{ v }}%7B%25 endif %25%7D">x</a>',
])('the site reads the value of %s', async (html) => {
  for (const v of [AWKWARD, 'Ann Lee']) {
    const { href } = await attributesOf(html, { v, base: 'https://example.com/?id=1' });
    expect(new URL(href).searchParams.get('e')).toBe(v);
  }
});

test.each([
  ['{{ v }}', 'https://example.com/a?b=1+2&c=%20#d', 'https://example.com/a?b=1+2&c=%20#d'],
  ['https://example.com/{{ v }}', 'a/b?c=d', 'https://example.com/a/b?c=d'],
  ['https://example.com/?{{ v }}', 'a=1&b=2', 'https://example.com/?a=1&b=2'],
  ['https://example.com/?e={{ v }}', 'ann%2Bnews%40example.com', 'https://example.com/?e=ann%2Bnews%40example.com'],
  ['https://example.com/?a=1{{ v }}', '&b=2', 'https://example.com/?a=1&b=2'],
  ['mailto:{{ v }}', 'ann+news@example.com', 'mailto:ann+news@example.com'],
])('the href %s leaves %s as it is', async (href, v, expected) => {
  expect((await attributesOf(`<a href="${href}">x</a>`, { v })).href).toBe(expected);
});

test('a link in plain text is encoded too, and the words after it are not', async () => {
  const source = 'See https://example.com/?e={{ email }} for {{ email }}?x={{ email }}';
  const { text, html } = await render({ text: source, html: source });
  const expected =
    'See https://example.com/?e=ann%2Bnews%40example.com for ann+news@example.com?x=ann+news@example.com';
  expect([text, html]).toEqual([expected, expected]);
});

test('tags that an editor has written with entities or curled quotes are merged', async () => {
  const html =
    '{{&nbsp;a | default: &quot;you&quot; }} {% if n &gt; 1 %}{{ a | default: “it’s” }}{% endif %} {{ "&amp;“" | raw }}';
  expect(await htmlOf(html, { n: 2 })).toBe('you it’s &amp;“');
  expect(await htmlOf('{% raw %}%7B%7B a %7D%7D{% endraw %}')).toBe('%7B%7B a %7D%7D');
});

test.each([
  ['<a href="{{ v }}">', 'javascript:void(0)'],
  ['<a href="{{ v | escape }}">', ' Java\tScript:void(0)'],
  ['<a href="{{ v }}:void(0)">', 'javascript'],
  ['<a href={{ v }}>', 'data:text/html,hello'],
  ['<!--[if mso]><v:rect href="{{ v }}"><![endif]-->', 'javascript:void(0)'],
  ['{% capture c %}<a href="{{ v }}">{% endcapture %}{{ c | downcase }}', 'javascript:void(0)'],
  ['<p style="color:{{ v }}">', 'red;display:none'],
  ['<p style="{{ v }}">', 'display:none'],
  ['<p style="background:{{ v }}">', 'url(https://example.org/a)'],
  ['<p style="color:{{ v }};margin:0">', 'red/*'],
  ['<style>p{color:{{ v }}}</style>', 'red}b{color:blue'],
  ['<p {{ v }}>', 'hidden'],
  ['<h{{ v }}>', '1 hidden'],
])('%s refuses %j', async (html, v) => {
  await expect(htmlOf(html, { v })).rejects.toThrow(/^In (line 1 of )?the html template, .*(script|raw)/);
});

test.each([
  ['<p style="color:{{ v }}">', 'rgb(1, 2, 3)', '<p style="color:rgb(1, 2, 3)">'],
  ['<style>p{font-family:{{ v }}}</style>', '"Open Sans", serif', '<style>p{font-family:"Open Sans", serif}</style>'],
  [`<p style="font-family:'{{ v }}'">`, "a';b:c", `<p style="font-family:'a\\27 \\3b b:c'">`],
  [
    '<p style="background:url({{ v }})">',
    'https://example.com/a);b:c',
    '<p style="background:url(https://example.com/a%29%3Bb:c)">',
  ],
  ['<p style="{{ v | raw }}">', 'a:b;c:d', '<p style="a:b;c:d">'],
  ['<p style="{{ v | default: "a:b;c:d" }}">', '', '<p style="a:b;c:d">'],
  ['<h{{ v }}>', '2', '<h2>'],
  ['<a href="https://example.com/{{ v }}/pay">', 'no#7?', '<a href="https://example.com/no%237%3F/pay">'],
  [
    '<a href="https://example.com/?q={{ v | url_encode | slice: 0, 3 }}">',
    'a bc',
    '<a href="https://example.com/?q=a+b">',
  ],
  ['https://example.com/?a=1を{{ v }}', '山田', 'https://example.com/?a=1を山田'],
  [
    '<img srcset="https://a.example/?w=1 1x, {{ v }} 2x">',
    'https://b.example/',
    '<img srcset="https://a.example/?w=1 1x, https://b.example/ 2x">',
  ],
  ['1 <{{ v }}', '2 or 3', '1 <2 or 3'],
])('%s takes %j', async (html, v, expected) => {
  expect(await htmlOf(html, { v })).toBe(expected);
});

test('no value changes the attributes of a tag, with quotes or without', async () => {
  const value = fc.string({ unit: fc.constantFrom(' ', '\t', '"', "'", '`', '=', '<', '>', '/', '&', ';', 'a') });
  const property = fc.asyncProperty(value, fc.constantFrom('"', "'", ''), async (v, mark) => {
    const html = `<p title=${mark}{{ v }}${mark} lang=en>${'x'.repeat(200)}<b title=${mark}{{ v }}${mark} id=b>`;
    const elements = DomUtils.findAll(() => true, parseDocument(await htmlOf(html, { v })).children);
    expect(elements.map(({ attribs }) => attribs)).toEqual([
      { title: v, lang: 'en' },
      { title: v, id: 'b' },
    ]);
  });
  await fc.assert(property, { seed: 1 });
});
