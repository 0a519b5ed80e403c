// Any bytes can be read as Windows-1252, so only the result can tell that a file is in some other charset. This looks
// for words that no Western European language would write. Guessing which charset it is would fail on a short list.

/** Bytes that Windows-1252 lacks, a word of another script, or the é, ä and ü of Mac Roman. */
const IMPOSSIBLE =
  /[\x81\x8d\x8f\x90\x9d]|([\x80-\xff])(?!\1)[\x80-\x9f\xa1-\xff]{3}|[a-z][\x8a\x8e\x9f]|[A-Z][\x8a\x8e\x9f][a-z]/;

const LETTER = '[A-Za-zÀ-ÖØ-öø-ÿŠšŽžŒœŸ]';
/** Letters and signs up to a space, a digit or ASCII punctuation. */
const WORD = /[A-Za-z\u00a1-\ufffd]+/g;
/** Signs stand before a word, after it, or in a few cases between two. In other charsets they are letters. */
const SIGNS_IN_PLACE = new RegExp(
  `^[‘’“”„«»¿¡•–—…©°µ´€]?(?:${LETTER}+(?:(?:[’‘´·–—…×\u00ad]|’[«“]|[®™]’)${LETTER}+)*[®™©]?[’‘”“«»…°–—€´]{0,2})?$`,
);
/** Units, ordinals such as `Mª` and `nº`, prices, and a sign alone or repeated. */
const ABBREVIATION =
  /^(?:(?:[kcdm]?m|ft|in|M)[²³]|[A-Za-z][a-z]{0,3}ª|(?:[A-Za-z]|[A-Z][a-z]{0,2}[dpt])[º°]s?|[£¥¢][kmM]?|[A-Z]{1,2}[£¥]|[‘“«][£€¥¿¡]|([^A-Za-z])\1*[’”»]?)$/;

/** What other charsets' words look like, in lower case. */
const FOREIGN_SPELLING = new RegExp(
  [
    // Two-byte charsets and other scripts give runs of accented letters.
    '^ß|^©[à-ÿ]|^[à-ÿšžœ]{2}$|[à-ÿšžœ]{4}|^[à-ÿšžœ]{3}|^[–—‘’“”•…][à-ÿšžœ]$|[à-ÿšžœ][–—][à-ÿšžœ]',
    // Windows-1250 has č for è, ć for æ, ń for ñ, ę for ê, ś for œ, ř for ø, ě for ì, ů for ù and ň for ò.
    '[aeáéí]è|è[aeiouáíýk]|(?:[vkcèlrnsšjtdb]i|[aeoy])æ$|^æ[iw]|ñ(?![aeiouyáéíóú])|ê(?:[kzw]|d[rz]|b[a-z]|g[ilr])',
    '[aeiouy]œ|œ[mwp]|[aeiouáí]ø[aeiouáíz]|ø[áíìý]|[áíýšž].*ø|[aeo]ø$|[dpt]øi|ì[a-zšžø]|[a-z]ù[a-zšžø]|[aeouá]ò|ò[aáu]',
    // It also has ő for õ, ű for û, ă for ã and Đ for Ð.
    '[aeiouáéíóöü][^aeiouõ]+õ(?![ei])|õ$|yõ|õ.*[áéí]|õ.*(?:cs|sz|zs|nc)|[a-z]{2}û$|û(?:cs|sz|z)|szû|ã(?![oeisz]|$)|^ð',
    // Windows-1254 has ş for þ and ı for ý, and Windows-1257 has š for ð, ž for þ, ē for ç and ė for ë.
    'þ(?![oóöúuríæv])|yý|ý.*[ýçþ]|[çü].*[ýð]|ý[ðþ]|[bdfghjkmpstvz]ç[bdfghjklmnprstvz]|^[bdfghjklmnprstvz]ç[bdfghjklmnprstvz]|(?:ait|ien|yt)ë$|[òï]ð',
    // Mac Roman has ñ for the en dash, and ö for š.
    '[aeiou]–[aeiou]|jšr',
  ].join('|'),
);
/** Icelandic has these letters, which are Turkish ones in Windows-1254. Only Icelandic also has acute accents. */
const ICELANDIC_OR_TURKISH = /[ðýÝþÞ]/;
const ICELANDIC = /[áéíóúæÁÉÍÓÚÆ]|sson\b|ður|[Gg]uð|[aö]rð|ði\b/;

/** A long list may hold a few odd words. In a Hungarian one, about a tenth of the words with accents come out wrong. */
const MAX_SHARE_OF_ODD_WORDS = 0.03;
const MAX_WORDS_REMEMBERED = 20_000;
const MAX_WORD_CHARACTERS = 100;

/** Weighs the lines of one file. */
export class Windows1252Check {
  /** Each word counts once, so that a town in every row does not drown the names. */
  readonly #words = new Set<string>();
  #oddCount = 0;
  #firstOddLine: number | undefined;
  #doubtfulCount = 0;
  #firstDoubtfulLine: number | undefined;
  #isIcelandic = false;
  #impossibleLine: number | undefined;

  /** `bytes` is the line in Latin-1, and `text` in Windows-1252. */
  add(bytes: string, text: string, line: number): void {
    if (IMPOSSIBLE.test(bytes)) this.#impossibleLine ??= line;
    this.#isIcelandic ||= ICELANDIC.test(text);
    if (this.#words.size >= MAX_WORDS_REMEMBERED) return;
    for (const word of text.match(WORD) ?? []) {
      if (!/[^A-Za-z]/.test(word) || word.length > MAX_WORD_CHARACTERS || this.#words.has(word)) continue;
      this.#words.add(word);
      if (isOdd(word)) [this.#oddCount, this.#firstOddLine] = [this.#oddCount + 1, this.#firstOddLine ?? line];
      else if (ICELANDIC_OR_TURKISH.test(word))
        [this.#doubtfulCount, this.#firstDoubtfulLine] = [this.#doubtfulCount + 1, this.#firstDoubtfulLine ?? line];
    }
  }

  /** A line that shows the file to be in another charset, if the lines so far do. */
  get unlikelyLine(): number | undefined {
    const oddCount = this.#oddCount + (this.#isIcelandic ? 0 : this.#doubtfulCount);
    const isUnlikely = oddCount > this.#words.size * MAX_SHARE_OF_ODD_WORDS;
    return this.#impossibleLine ?? (isUnlikely ? (this.#firstOddLine ?? this.#firstDoubtfulLine) : undefined);
  }
}

function isOdd(word: string): boolean {
  if (ABBREVIATION.test(word)) return false;
  return !SIGNS_IN_PLACE.test(word) || FOREIGN_SPELLING.test(word.toLowerCase());
}
