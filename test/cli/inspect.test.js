import { symlinkSync } from 'node:fs';
import { expect, it } from 'vitest';
import { workplace } from './cli-kit.js';

const encoded = (text) => `=?utf-8?B?${Buffer.from(text).toString('base64')}?=`;

/** Each attachment's content is its place among them. */
function emlWith(names, subject = 'Files') {
  const parts = names.map((name, index) => {
    const parameter = name === undefined ? '' : `; filename*=utf-8''${encodeURIComponent(name)}`;
    return `--b\nContent-Type: application/pdf\nContent-Disposition: attachment${parameter}\n\n${index}\n`;
  });
  const header = `From: a@example.com\nSubject: ${subject}\nX-Tag: t\nContent-Type: multipart/mixed; boundary=b\n\n`;
  return `${header}--b\nContent-Type: text/plain\n\nHello\x1b[31m\n${parts.join('')}--b--\n`;
}

it('shows the main headers and the tree', async () => {
  const { code, stdout } = await workplace().run('inspect -', { input: emlWith(['a.pdf']) });
  expect(code).toBe(0);
  expect(stdout).toBe(
    'From: a@example.com\nSubject: Files\n\nmultipart/mixed\n├─ 1  text/plain  10 B\n└─ 2  application/pdf  1 B  "a.pdf"\n',
  );
});

it("lets none of a message's control characters out, and keeps them in JSON", async () => {
  const subject = 'a\x1b]0;title\x07\x9b2J\u202e';
  const place = workplace({ 'm.eml': emlWith(['\x1b[2J\x9b.pdf'], encoded(subject)) });
  const [plain, json] = [
    await place.run('inspect m.eml --headers --body --extract out'),
    await place.run('inspect m.eml --json'),
  ];
  expect(plain.stdout).toContain('X-Tag: t');
  expect(plain.stdout).toContain('Hello\\u001b[31m');
  expect(plain.stdout + plain.stderr + json.stdout).not.toMatch(/[\x1b\x07\x9b\u202e]/);
  expect(JSON.parse(json.stdout).attachments[0].filename).toBe('\x1b[2J\x9b.pdf');
});

it('saves attachments under safe names, inside the folder', async () => {
  const place = workplace();
  const names = new Map([
    ['../up.txt', 'up.txt'],
    [place.path('absolute.txt'), 'absolute.txt'],
    ['C:\\Users\\win.txt', 'win.txt'],
    ['..', 'part-5.pdf'],
    [undefined, 'part-6.pdf'],
    ['.profile', 'profile'],
    ['-rf', 'rf'],
    ['NUL.tar.gz', '_NUL.tar.gz'],
    ['a:b?.txt. ', 'a_b_.txt'],
    ['a\u202egpj.exe', 'a_gpj.exe'],
    [`${'é'.repeat(300)}.pdf`, `${'é'.repeat(98)}.pdf`],
    ['same.pdf', 'same.pdf'],
    ['SAME.pdf', 'SAME-2.pdf'],
  ]);
  place.write('m.eml', emlWith([...names.keys()]));
  expect((await place.json('inspect m.eml --extract out')).saved).toHaveLength(names.size);
  expect(place.list()).toEqual(['m.eml', 'out']);
  expect(place.list('out')).toEqual([...names.values()].sort());
  for (const [index, name] of [...names.values()].entries()) expect(place.read(`out/${name}`)).toBe(String(index));
});

it('never writes over a file or through a link', async () => {
  const place = workplace({
    'm.eml': emlWith(['a.pdf', 'link.pdf', 'dangling.pdf']),
    'out/a.pdf': 'mine',
    target: 'mine',
  });
  symlinkSync('../target', place.path('out/link.pdf'));
  symlinkSync('../nowhere', place.path('out/dangling.pdf'));
  await place.run('inspect m.eml --extract out');
  expect(['out/a.pdf', 'target', 'out/a-2.pdf', 'out/link-2.pdf', 'out/dangling-2.pdf'].map(place.read).join()).toBe(
    'mine,mine,0,1,2',
  );
  expect(place.list()).toEqual(['m.eml', 'out', 'target']);
});

it.each(['inspect gone.eml', 'inspect a.pdf', 'inspect m.eml --extract a.pdf'])(
  'fails as bad input: %s',
  async (args) => {
    const place = workplace({ 'a.pdf': '%PDF-1.7', 'm.eml': emlWith(['a.pdf']) });
    expect(await place.json(args)).toMatchObject({ code: 2, ok: false, error: { message: expect.any(String) } });
  },
);
