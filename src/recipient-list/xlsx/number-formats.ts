// A sheet stores dates, prices and postcodes as bare numbers, each with a style whose format code says how to show it.
import { format, getFormatInfo, isValidFormat } from 'numfmt';
import type { Archive } from './archive.js';

const MAX_STYLES_MIB = 64;
/** The serial number of 1 January 1970, and how many days later the dates of old Mac workbooks start. */
const [UNIX_EPOCH, DAYS_TO_1904] = [25_569, 1462];
const DAY_MS = 86_400_000;

/** Stands for the formats that each computer shows in its own way, since day and month cannot be mistaken in it. */
const ISO_DATE = 'yyyy-mm-dd';
const SYSTEM_DATE = /^\[\$-(?:F800|x-sysdate)\]/i;
const SHORT_DATE = /^\d\d?([-/.]) ?\d\d?\1 ?\d\d/;
const EITHER_MARK = /^\D*([1-9]\d{0,2}[.,]\d{3})\D*$/;
/** The formats that a workbook names only by number (ECMA-376 part 1, §18.8.30). */
const BUILT_IN: Record<number, string> = {
  1: '0',
  2: '0.00',
  3: '#,##0',
  4: '#,##0.00',
  5: '$#,##0;($#,##0)',
  6: '$#,##0;($#,##0)',
  7: '$#,##0.00;($#,##0.00)',
  8: '$#,##0.00;($#,##0.00)',
  9: '0%',
  10: '0.00%',
  11: '0.00E+00',
  12: '# ?/?',
  13: '# ??/??',
  15: 'd-mmm-yy',
  16: 'd-mmm',
  17: 'mmm-yy',
  18: 'h:mm AM/PM',
  19: 'h:mm:ss AM/PM',
  20: 'h:mm',
  21: 'h:mm:ss',
  22: `${ISO_DATE} hh:mm`,
  32: 'h:mm',
  33: 'h:mm:ss',
  37: '#,##0;(#,##0)',
  38: '#,##0;(#,##0)',
  39: '#,##0.00;(#,##0.00)',
  40: '#,##0.00;(#,##0.00)',
  41: '#,##0;(#,##0);-',
  42: '$#,##0;($#,##0);$-',
  43: '#,##0.00;(#,##0.00);-',
  44: '$#,##0.00;($#,##0.00);$-',
  45: 'mm:ss',
  46: '[h]:mm:ss',
  47: 'mm:ss.0',
  48: '##0.0E+0',
  ...Object.fromEntries(
    [14, 27, 28, 29, 30, 31, 34, 35, 36, 50, 51, 52, 53, 54, 55, 56, 57, 58].map((id) => [id, ISO_DATE]),
  ),
};

export class NumberFormats {
  /** The format code of each style. */
  readonly #codes: (string | undefined)[];
  readonly #dateShift: number;
  readonly #formatters: (((value: number) => string) | undefined)[] = [];

  private constructor(codes: (string | undefined)[], startsIn1904: boolean) {
    this.#codes = codes;
    this.#dateShift = startsIn1904 ? DAYS_TO_1904 : 0;
  }

  static async read(archive: Archive, part: string | undefined, startsIn1904: boolean): Promise<NumberFormats> {
    const custom = new Map<number, string | undefined>();
    const ids: number[] = [];
    let section = '';
    if (part !== undefined) {
      await archive.read(part, MAX_STYLES_MIB, {
        open(name, { numFmtId = '0', formatCode }) {
          if (name === 'numFmts' || name === 'cellXfs') section = name;
          else if (name === 'numFmt' && section === 'numFmts') custom.set(Number(numFmtId), formatCode);
          else if (name === 'xf' && section === 'cellXfs') ids.push(Number(numFmtId));
        },
        close(name) {
          if (name === section) section = '';
        },
      });
    }
    return new NumberFormats(
      ids.map((id) => custom.get(id) ?? BUILT_IN[id]),
      startsIn1904,
    );
  }

  showNumber(value: number, style: number): string {
    if (this.#codes[style] === undefined) return showInFull(value);
    return (this.#formatters[style] ??= this.#formatterOf(this.#codes[style]))(value);
  }

  /** A few writers store a date as ISO 8601 text. */
  showDate(iso: string, style: number): string {
    const ms = Date.parse(/T[\d:.]+$/.test(iso) ? `${iso}Z` : iso);
    if (Number.isNaN(ms) || this.#codes[style] === undefined) return iso;
    return this.showNumber(ms / DAY_MS + UNIX_EPOCH - this.#dateShift, style);
  }

  /** The number or the day behind a cell's text, if some locale would read that text otherwise. */
  plainFormOf(shown: string, stored: string): string | undefined {
    if (!SHORT_DATE.test(shown)) return EITHER_MARK.exec(shown)?.[1]!.replace(',', '');
    const days = Number(stored) + this.#dateShift;
    return Number.isNaN(days) ? stored.slice(0, 10) : format(ISO_DATE, days, { throws: false });
  }

  #formatterOf(given: string): (value: number) => string {
    const code = SYSTEM_DATE.test(given) ? ISO_DATE : given;
    if (/^(?:general|@|)$/i.test(code) || code.length > 255 || !isValidFormat(code)) return showInFull;
    const isDate = getFormatInfo(code).type.startsWith('date');
    // The locale of a currency, as in [$€-407], names months but does not choose the decimal sign.
    const shown = isDate ? code : code.replace(/(\[\$[^\]-]*)-[^\]]*\]/g, '$1]').replaceAll('[$]', '');
    const shift = isDate ? this.#dateShift : 0;
    return (value) => format(shown, value + shift, { nbsp: false, throws: false });
  }
}

/** Excel keeps 15 digits. It shortens a long number such as a phone number to fit its column, which a reader must not get. */
function showInFull(value: number): string {
  if (Number.isSafeInteger(value)) return String(value);
  const text = String(Number(value.toPrecision(15)));
  return text.includes('e-') ? value.toLocaleString('en-US', { maximumSignificantDigits: 15 }) : text;
}
