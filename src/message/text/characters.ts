// The characters of a text as a browser shows them: its white space, its letter case, and the pictures of symbol fonts.

/** Stands at either end of a text for white space that merges with its neighbours', and vanishes at the end of a line. */
export const SPACE = '\f';
/** Stands for a text of no-break spaces alone. It shows nothing, but makes its line take up room. */
export const BLANK = '\u00a0';

const WHITE_SPACE = /[\t\n\f\r][ \t\n\f\r]*| [ \t\n\f\r]+/g;
const HAS_FILLER = /[\u00a0\u00ad\u2007\u200b-\u200d\u2060\u2800\ufeff]|\u034f/;
const IS_UNTIDY = new RegExp(`[\\t\\n\\f\\r]| {2}|${HAS_FILLER.source}`);
const BLANK_RUN = /[\u034f\s\u00ad\u200b-\u200d\u2060\u2800]+/g;
const JOINER_AFTER_LETTER = /^(?:[\u200c\u200d]|\u034f)\s*$/;

/** The text as a browser spaces it by default. */
export function asOneWord(text: string): string {
  // The line ends between tags are half of all texts.
  if (text === '\n') return SPACE;
  const collapsed = IS_UNTIDY.test(text) ? withoutFiller(text).replace(WHITE_SPACE, ' ') : text;
  if (collapsed === ' ') return text.includes(BLANK) ? BLANK : SPACE;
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

/** Which white space is shown as it is written. */
export type KeptSpace = 'none' | 'lines' | 'all';

/** The text with its white space as it is shown. A `\n` in the result is a line break. */
export function withSpacing(text: string, kept: KeptSpace): string {
  if (kept === 'none') return asOneWord(text);
  const lines = text.split(/\r\n?|\n/);
  return lines.map(kept === 'lines' ? asOneWord : (line) => line.replace(/[\f\u00a0]/g, ' ')).join('\n');
}

/** Applies `text-transform`. `startsWord` is false for a text that continues the word before it. */
export function withCase(text: string, transform: string, startsWord: boolean): string {
  if (transform === 'uppercase') return text.toUpperCase();
  if (transform === 'lowercase') return text.toLowerCase();
  return text.replace(/(?<![\p{L}\p{N}\p{M}'’_])\p{Ll}/gu, (letter, at: number) =>
    at > 0 || startsWord ? letter.toUpperCase() : letter,
  );
}

/** For each character of a font, the Unicode character that looks like it. */
export type SymbolFont = ReadonlyMap<string, string>;

function fontOf(letters: string, symbols: string): SymbolFont {
  const pictures = Array.from(symbols);
  return new Map(Array.from(letters, (letter, at) => [letter, pictures[at]!]));
}

const SYMBOL_AS_ITSELF = '0123456789!#%&()+,./:;<=>?[]_{|}°±';
const NO_SYMBOLS: SymbolFont = new Map();
/** These have the pictures that mail programs and word processors insert. Any other is left out. */
const SYMBOL_FONTS = new Map([
  [
    'wingdings',
    fontOf(
      'JKL()*+,-"#$!6ABCDEFGHNQRTlmnopqruvw§¨«Ø×ßàáâçèéêïðóûüýþ\x9f',
      '☺😐☹☎✆✉✉📪📫✂✁👓✏⌛✌👌👍👎☜☞☝☟☠✈☼❄●❍■□□❑❒◆❖⬥▪☐★➢◄←→↑↓←→↑↓⇦⇨⇔✗✓☒☑•',
    ),
  ],
  ['wingdings 2', fontOf('OPQRST£\x97', '✗✓☒☑☒☒☐•')],
  ['wingdings 3', fontOf('fghipqtu}', '←→↑↓▲▼◀▶▸')],
  ['webdings', fontOf('ar3456=gnY', '✓✕◀▶▲▼●■●♥')],
  ['zapfdingbats', fontOf('34578Hlnu', '✓✔✕✗✘★●■◆')],
  [
    'symbol',
    fontOf(
      `abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ·-*£³¥¬\xad®¯«´¸¹º»ÖÞÛå§¨©ªÒÓÔ${SYMBOL_AS_ITSELF}`,
      `αβχδεφγηιϕκλμνοπθρστυϖωξψζΑΒΧΔΕΦΓΗΙϑΚΛΜΝΟΠΘΡΣΤΥςΩΞΨΖ•−∗≤≥∞←↑→↓↔×÷≠≡≈√⇒⇔∑♣♦♥♠®©™${SYMBOL_AS_ITSELF}`,
    ),
  ],
]);
const OTHER_SYMBOL_FONT = /^(?:marlett|mt extra|material (?:icons|symbols).*)$/;

/** `families` is a `font-family` in lower case. Only its first font counts, as on a machine that has it. */
export function symbolFontOf(families: string): SymbolFont | undefined {
  const name = families
    .split(',', 1)[0]!
    .replace(/["']/g, '')
    .trim()
    .replace(/^(?:itc )?zapf /, 'zapf');
  return SYMBOL_FONTS.get(name) ?? (OTHER_SYMBOL_FONT.test(name) ? NO_SYMBOLS : undefined);
}

/** A symbol font has only the first 256 characters, which Word also writes from U+F000 on. Others come from another font. */
export function inSymbolFont(text: string, font: SymbolFont): string {
  return text.replace(
    /[!-\x9f\xa1-\xff\uf021-\uf0ff]/g,
    (letter) => font.get(String.fromCharCode(letter.charCodeAt(0) & 0xff)) ?? '',
  );
}
