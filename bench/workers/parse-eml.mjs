// Times one parser on the same message, and checks what it read.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { readTask, report } from '../task.mjs';

const parsers = {
  postwire: async () => (await import('postwire/eml')).parseEml,
  async mailparser() {
    const { simpleParser } = await import('mailparser');
    // By default it also converts between text and HTML, which the others do not.
    const options = { skipHtmlToText: true, skipTextToHtml: true, skipTextLinks: true, skipImageLinks: true };
    return (bytes) => simpleParser(bytes, options);
  },
  async 'postal-mime'() {
    const { default: PostalMime } = await import('postal-mime');
    return (bytes) => PostalMime.parse(bytes);
  },
};

const { parser, file, subject, html, count, warmUp } = readTask();
const parse = await parsers[parser]();
const bytes = readFileSync(file);

async function parseMany(times) {
  for (let done = 0; done < times; done++) {
    const email = await parse(bytes);
    assert.ok(email.subject === subject && email.text.includes('Unsubscribe') && email.html.includes('</html>'));
  }
}

assert.equal((await parse(bytes)).html.trim(), html.trim());
await parseMany(warmUp);
const start = performance.now();
await parseMany(count);
report({ ms: (performance.now() - start) / count });
