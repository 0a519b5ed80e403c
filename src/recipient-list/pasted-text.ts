// Takes off what surrounds a list that was pasted from a chat or a page. Line numbers stay as they are.
import { isJson } from './json.js';
import { ListProblem, MAX_ROW_CHARACTERS } from './row.js';
import { peekText, prepend } from './text-file.js';

const OPENING_FENCE = /^\s*```\w*[ \t]*\n/;
const FENCE = /^\s*```\w*\s*$/;
const LEADING_COMMENTS = /^(?:[ \t]*(?:(?:#|\/\/).*)?\n)+/;

/** Leaves out a Markdown fence around the text, and comment lines above JSON. */
export async function* withoutWrapping(text: AsyncGenerator<string>): AsyncGenerator<string> {
  const blank = (lines: string): string => lines.replace(/[^\n]+/g, '');
  const whole = await peekText(text);
  const start = whole.replace(OPENING_FENCE, blank);
  const uncommented = start.replace(LEADING_COMMENTS, blank);
  const all = prepend(isJson(uncommented) ? uncommented : start, text);
  yield* start === whole ? all : mapLines(all, (line) => (FENCE.test(line) ? '' : line));
}

export async function* mapLines(text: AsyncIterable<string>, change: (line: string) => string): AsyncGenerator<string> {
  let unfinished = '';
  for await (const chunk of text) {
    const lines = (unfinished + chunk).split('\n');
    unfinished = lines.pop()!;
    if (unfinished.length > MAX_ROW_CHARACTERS) throw new ListProblem('it has a line that is far too long');
    yield lines.map((line) => `${change(line)}\n`).join('');
  }
  yield change(unfinished);
}
