import fc from 'fast-check';
import PostalMime from 'postal-mime';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { bytesOf } from '../../src/wire/content.js';
import { Attachment } from '../../src/message/attachment.js';
import { assemble } from '../../src/message/compose.js';
import { htmlToText } from '../../src/message/text/html-to-text.js';
import { BoundedCache } from '../../src/template/bounded-cache.js';
import { readDefinition } from '../../src/newsletter/definition.js';
import { toEmail, readerOf, personalize } from '../../src/newsletter/personalize.js';
import { NewsletterEncoder } from '../../src/template/newsletter-encoder.js';
import { RefusedValue } from '../../src/template/rendering.js';
import { TextSplicer } from '../../src/template/text-splicer.js';
import { Template } from '../../src/template/template.js';
import { scratchFile } from '../recipient-list/scratch-file.js';

vi.mock('../../src/message/text/html-to-text.js', { spy: true });
beforeEach(() => void htmlToText.mockClear());

const RUNS = Number(process.env.PROPERTY_RUNS ?? 300);
const PROSE = 'Café naïve – a line. '.repeat(12);
const field = fc.constantFrom('{{ a }}', '{{ b }}', '{{ c }}');
const words = fc.constantFrom(
  '',
  ' ',
  'x',
  'Read more',
  'example.com/p',
  '.',
  '\n',
  '&amp;',
  '&zwnj;',
  'w'.repeat(50),
  PROSE,
);
const inline = fc.array(fc.oneof(field, words), { maxLength: 3 }).map((pieces) => pieces.join(''));
const href = fc.oneof(
  field,
  field.map((value) => `https://example.com/${value}`),
  fc.constantFrom(
    'https://example.com/p',
    '#',
    'mailto:{{ a }}',
    'tel:123',
    'https://{{ b }}',
    'https://e.example/?x=1&{{ c }}',
  ),
);
const { html } = fc.letrec((tie) => ({
  html: fc.array(tie('node'), { minLength: 1, maxLength: 3 }).map((nodes) => nodes.join('')),
  cell: fc.oneof({ maxDepth: 1 }, inline, field, tie('html')),
  node: fc.oneof(
    { maxDepth: 2, depthIdentifier: 'node' },
    inline,
    fc.tuple(href, inline).map(([target, label]) => `<a href="${target}">${label}</a>`),
    fc.tuple(href, inline).map(([target, alt]) => `<a href="${target}"><img alt="${alt}"><i hidden>x</i></a>`),
    fc
      .tuple(fc.constantFrom('p', 'h1', 'pre', 'blockquote', 'li', 'b', 'title', 'style', 'sup'), tie('html'))
      .map(([tag, inner]) => `<${tag}>${inner}</${tag}>`),
    fc
      .array(fc.array(tie('cell'), { minLength: 1, maxLength: 3 }), { minLength: 1, maxLength: 3 })
      .map((rows) => `<table>${rows.map((cells) => `<tr><td>${cells.join('</td><td>')}</td></tr>`).join('')}</table>`),
    fc.constantFrom(
      '<p style="display:{{ a }}">seen</p>',
      '<style>.none{display:none}</style><p class="{{ b }}">seen</p>',
      '<img alt=picture title={{ a }}>',
      '<p {{ c | raw }}>seen</p>',
      '<{{ a }}>seen',
      '&{{ b }}',
      '<!-- {{ a }} -->',
      '<!-- {{ a }}>seen-->',
      '{{ a | raw }}',
      '{% if b %}{{ b }}{% else %}nobody{% endif %}',
      '{{ c | newline_to_br }}',
      `${PROSE}\r{{ a }}`,
      '\uea00',
    ),
  ),
}));
const value = fc.oneof(
  { weight: 3, arbitrary: fc.integer({ min: 1, max: 110 }).map((length) => 'v'.repeat(length)) },
  { weight: 3, arbitrary: fc.stringMatching(/^[a-m]{1,24}$/) },
  fc.stringMatching(/^[語é]{1,40}$/),
  fc.constantFrom(
    'p',
    'br',
    'none',
    'hidden',
    'x hidden',
    'amp;',
    '--',
    '123',
    '#',
    'example.com/p',
    'https://example.com/p',
  ),
  fc.constantFrom(
    '',
    ' ',
    ' a  b ',
    '\nx\r',
    '<b>&"\'',
    '.',
    '=',
    'Zoë',
    '語語語語語語語語語語',
    '👨‍🎨',
    'e\u0301',
    '\u00a0',
    '\ud83c',
    '\uea01',
  ),
);
/** Mostly alike, so that what was made for one row is used for the next. */
const rows = fc
  .tuple(
    fc.record({ a: value, b: value, c: value }),
    fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c'), value), { minLength: 6, maxLength: 10 }),
  )
  .map(([first, changes]) => [
    first,
    first,
    first,
    first,
    first,
    ...changes.map(([key, text]) => ({ ...first, [key]: text })),
  ]);

/** Some of these values may not stand in a tag or a style. Such a row has no message to compare. */
function unlessRefused(render) {
  try {
    return render();
  } catch (error) {
    if (error instanceof RefusedValue) return undefined;
    throw error;
  }
}

const define = (init) =>
  readDefinition({ id: 'n', from: 'news@example.com', subject: 's', unsubscribe: false, ...init });
const letterFor = (definition, row) => personalize(definition, readerOf({ email: 'ann@example.net', ...row }));
const print = (press, letter) =>
  bytesOf(assemble({ ...letter.fields, date: '2026-01-01T00:00:00Z' }, press.partsOf(letter)).segments);

const cell = fc.oneof(
  field,
  field,
  fc.constantFrom('', 'x', 'w'.repeat(30), 'w'.repeat(70), `${'w'.repeat(60)}{{ a }}`, 'x<br>{{ b }}'),
);
const table = fc
  .array(fc.array(cell, { minLength: 1, maxLength: 4 }), { minLength: 2, maxLength: 3 })
  .map((lines) => `<table>${lines.map((cells) => `<tr><td>${cells.join('<td>')}`).join('')}</table>`);
const links = fc
  .array(fc.tuple(href, fc.oneof(field, words), fc.oneof(field, words)), { minLength: 1, maxLength: 3 })
  .map((all) => all.map(([target, label, after]) => `<a href="${target}">${label}</a>${after}`).join(''));

test.each(Object.entries({ 'any HTML': html, tables: table, links }))(
  'the spliced text is the text of the whole, for %s',
  (_, sources) => {
    fc.assert(
      fc.property(sources, rows, (source, list) => {
        const [template, splicer] = [Template.reader('html', 'html')(source), new TextSplicer()];
        for (const row of list) {
          const merged = unlessRefused(() => template.merge(row, {}));
          if (!merged) continue;
          expect(splicer.textOf(merged).join('')).toBe(htmlToText(merged.join('')));
        }
        htmlToText.mockClear();
      }),
      { seed: 1, numRuns: RUNS },
    );
  },
  600_000,
);

test('a spliced message decodes to what the ordinary one does, in lines that SMTP can carry', async () => {
  const bodies = fc.oneof(fc.record({ html }), fc.record({ text: html }), fc.record({ html, text: html }));
  await fc.assert(
    fc.asyncProperty(bodies, rows, async (init, list) => {
      const definition = define(init);
      const press = await NewsletterEncoder.open(definition);
      for (const row of list) {
        const letter = unlessRefused(() => letterFor(definition, row));
        if (!letter) continue;
        const bytes = await print(press, letter);
        const [spliced, ordinary] = [
          await PostalMime.parse(bytes),
          await PostalMime.parse(await toEmail(letter).toEml()),
        ];
        expect([spliced.html, spliced.text]).toEqual([ordinary.html, ordinary.text]);
        const body = bytes.toString('latin1').split('\r\n\r\n').slice(1).join('\r\n');
        expect(body.split('\r\n').filter((line) => !/^(?:[\t -~]{0,75}[!-~])?$/.test(line))).toEqual([]);
      }
    }),
    { seed: 2, numRuns: Math.ceil(RUNS / 6) },
  );
}, 600_000);

describe('few of 400 readers need a conversion of their own, with', () => {
  test.each(
    Object.entries({
      'a greeting and a personal link':
        '<h1>Hi {{ name }}</h1><a href="https://example.com/u/{{ id }}">Unsubscribe</a>',
      'a link that shows its target': '<a href="{{ url }}">{{ url }}</a>',
      'a branch and a colour by plan': '{% if plan == "Team" %}<p style="color:{{ plan }}">Hi{% endif %} {{ name }}',
      'an aligned table':
        '<table><tr><td>{{ name }}</td><td>{{ plan }}</td></tr><tr><td>Name</td><td>Plan</td></tr></table>',
      'a title and a comment':
        '<title>{{ name }}</title><!--[if mso]><v:rect href="{{ url }}"><![endif]--><p>{{ name | escape }}',
    }),
  )('%s', (_, source) => {
    const [template, splicer] = [Template.reader('html', 'html')(source), new TextSplicer()];
    for (let i = 0; i < 400; i++) {
      const row = {
        name: `Zoë O'Neil ${i}`,
        id: `r${i}`,
        plan: ['Free', 'Team'][i % 2],
        url: `https://example.com/${i}`,
      };
      expect(splicer.textOf(template.merge(row, {})).join('')).toContain(source.includes('name') ? row.name : row.url);
    }
    expect(htmlToText.mock.calls.length).toBeLessThan(30);
  });
});

test('a value that a style writes in capitals is not spliced in as it is', () => {
  const template = Template.reader('html', 'html')('<p style="text-transform:uppercase">{{ name }}</p>');
  const splicer = new TextSplicer();
  const texts = ['BOB', 'BOB', 'BOB', 'BOB', 'Ann'].map((name) =>
    splicer.textOf(template.merge({ name }, {})).join(''),
  );
  expect(texts.at(-1).trim()).toBe('ANN');
});

test('readers share the memory of the template and of attachments', async () => {
  const content = Buffer.alloc(600_000, 'attached');
  const definition = define({
    html: `${PROSE}{{ a }}!`,
    attachments: [Attachment.fromFile(scratchFile('a.bin', content))],
  });
  const press = await NewsletterEncoder.open(definition);
  const [first, second] = ['1', '2'].map((a) => press.partsOf(letterFor(definition, { a })));
  expect(second.html.body[0]).toBe(first.html.body[0]);
  expect(Buffer.isBuffer(first.attached[0].body[0]) && second.attached[0].body[0] === first.attached[0].body[0]).toBe(
    true,
  );
  const { attachments } = await PostalMime.parse(await print(press, letterFor(definition, { a: '3' })));
  expect(Buffer.from(attachments[0].content).equals(content)).toBe(true);
});

test('a cache forgets its oldest entries at its bound', () => {
  const cache = new BoundedCache(10_000);
  const keys = Array.from({ length: 100 }, (_, i) => `key${i}`);
  for (const key of keys) cache.set(key, true, 900);
  const kept = keys.filter((key) => cache.get(key));
  expect(kept.length).toBeLessThanOrEqual(10);
  expect(kept.at(-1)).toBe('key99');
});
