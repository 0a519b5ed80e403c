/**
 * The only character that html-to-text takes for collapsible white space here. Nothing is wrapped, so it need not
 * take texts apart into words, which is most of its cost: it gets each as one word, with this at either end.
 */
export const SPACE = '\f';

const WHITE_SPACE = /[\t\n\f\r][ \t\n\f\r]*| [ \t\n\f\r]+/g;
const HAS_FILLER = /[\u00a0\u00ad\u2007\u200b-\u200d\u2060\u2800\ufeff]|\u034f/;
const IS_UNTIDY = new RegExp(`[\\t\\n\\f\\r]| {2}|${HAS_FILLER.source}`);
const BLANK_RUN = /[\u034f\s\u00ad\u200b-\u200d\u2060\u2800]+/g;
const JOINER_AFTER_LETTER = /^(?:[\u200c\u200d]|\u034f)\s*$/;

/** The text as a browser spaces it. */
export function asOneWord(text: string): string {
  // The line ends between tags are half of all texts.
  if (text === '\n') return SPACE;
  const collapsed = IS_UNTIDY.test(text) ? withoutFiller(text).replace(WHITE_SPACE, ' ') : text;
  if (collapsed === ' ') return SPACE;
  const open = collapsed.startsWith(' ') ? SPACE + collapsed.slice(1) : collapsed;
  return collapsed.endsWith(' ') ? open.slice(0, -1) + SPACE : open;
}

/** Drops the invisible padding of preheaders. A lone joiner after a letter is spelling, or part of an emoji. */
function withoutFiller(text: string): string {
  if (!HAS_FILLER.test(text)) return text;
  return text.replace(BLANK_RUN, (run, index: number) => {
    const joiner = index > 0 && JOINER_AFTER_LETTER.test(run) ? run[0] : '';
    return joiner + (/[^\S\ufeff]/.test(run) ? ' ' : '');
  });
}
