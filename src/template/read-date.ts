// Reads the date in a cell. `Date.parse` is never asked what a text means, because it guesses: it takes `01.03.2026`
// for January, and `Week 12` for December 2001.
import { isDate } from 'node:util/types';
import { phrase, quote, term } from '../errors/wording.js';
import { isRecord } from '../validation/input.js';
import { RefusedValue, remember, type Rendering } from './rendering.js';

/** A date as a cell gives it. */
export interface CellDate {
  /** A day and a clock time belong to no zone, and an instant does. */
  kind: 'day' | 'clock' | 'instant';
  /** Milliseconds since 1970. A day or a clock time is counted as if it were in UTC. */
  time: number;
}

type Day = readonly [year: number, month: number, day: number];

const ASK_FOR_ISO = 'Write dates as ISO 8601, such as 2026-03-01.';
const TIME =
  /(?:T|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?(z|utc?|gmt|[ecmp][sd]t)? ?(?:([+-]\d\d?):?(\d\d)?)?(?: \(.*\))?$/i;
/** These are the zone names of RFC 5322 §4.3, by their first letter and in winter. */
const ZONE_HOURS: Record<string, number> = { e: -5, c: -6, m: -7, p: -8 };
const YEAR_FIRST = /^(\d{4})(?:[-/.年] ?(\d\d?)(?:[-/.月] ?(\d\d?)[.日]?)?)$/;
const YEAR_LAST = /^(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)$/;
const FILLER_WORDS = new Set(['st', 'nd', 'rd', 'th', 'of', 'the', 'de', 'er']);

/** Returns `undefined` for what is plainly no date, such as `TBD`, and throws for what could be misread. */
export function readCellDate(value: unknown, rendering: Rendering): CellDate | undefined {
  if (isDate(value)) return Number.isNaN(value.getTime()) ? undefined : { kind: 'instant', time: value.getTime() };
  if (value === 'now' || value === 'today') return { kind: 'instant', time: Date.now() };
  // A caller's own type, such as a date of another library, says itself what instant it is.
  if (isRecord(value)) return readCellDate(new Date(value as unknown as Date), rendering);
  if (typeof value !== 'string' && typeof value !== 'number' && typeof value !== 'bigint') return undefined;
  const text = String(value).trim().replace(/\s+/g, ' ');
  if (/^-?\d+(?:\.\d+)?$/.test(text)) return readNumber(text);
  const date = text.length < 100 ? readDateText(text, rendering) : undefined;
  if (date || !/\d/.test(text) || Number.isNaN(Date.parse(text))) return date;
  throw new RefusedValue(`${quote(text)} is not a date that can be read with certainty. ${ASK_FOR_ISO}`);
}

function readNumber(text: string): CellDate {
  const [, year, month, day] = (/^((?:19|20|21)\d\d)(\d\d)(\d\d)$/.exec(text) ?? []).map(Number);
  const time = year === undefined ? undefined : timeOf([year, month!, day!]);
  if (time !== undefined) return { kind: 'day', time };
  // Seconds from 1973 to 2286, and milliseconds from 2001 on, have lengths that no other way of writing a date has.
  const size = Math.abs(Number(text));
  if (size >= 1e8 && size < 1e10) return { kind: 'instant', time: Number(text) * 1000 };
  if (size >= 1e12 && size < 1e13) return { kind: 'instant', time: Number(text) };
  const readings = "a spreadsheet's count of days, or a count of seconds since 1970";
  throw new RefusedValue(`the number ${text.slice(0, 40)} is no certain date: it could be ${readings}. ${ASK_FOR_ISO}`);
}

/** Reads a text that has a day, and perhaps a time after it. */
export function readDateText(text: string, rendering: Rendering): CellDate | undefined {
  const clock = TIME.exec(text);
  const day = readDay(clock ? text.slice(0, clock.index) : text, rendering);
  if (day === undefined) return undefined;
  const stored = rendering.stored?.get(text);
  if (stored !== undefined && Date.parse(stored) !== day) {
    const problem = `${quote(text)} is ${stored} in the workbook, but would be read as another day.`;
    throw new RefusedValue(`${problem} Give the column the format yyyy-mm-dd.`);
  }
  if (!clock) return { kind: 'day', time: day };
  const [, hours, minutes, seconds = 0, fraction = 0, half, zone, offsetHours, offsetMinutes = 0] = clock;
  if (Number(hours) > (half ? 12 : 24) || Number(minutes) > 59 || Number(seconds) > 60) return undefined;
  const hour = half ? (Number(hours) % 12) + (half.toLowerCase() === 'p' ? 12 : 0) : Number(hours);
  const milliseconds = Number(`${fraction}00`.slice(0, 3));
  const time = day + ((hour * 60 + Number(minutes)) * 60 + Number(seconds)) * 1000 + milliseconds;
  if (zone === undefined && offsetHours === undefined) return { kind: 'clock', time };
  const [letter = '', season] = zone?.toLowerCase() ?? '';
  const offset = offsetHours
    ? Number(offsetHours) * 60 + (offsetHours.startsWith('-') ? -1 : 1) * Number(offsetMinutes)
    : ((ZONE_HOURS[letter] ?? 0) + (season === 'd' ? 1 : 0)) * 60;
  return { kind: 'instant', time: time - offset * 60_000 };
}

function readDay(text: string, { locale }: Rendering): number | undefined {
  const [, year, month, day = 1] = YEAR_FIRST.exec(text) ?? [];
  if (year) return timeOf([Number(year), Number(month), Number(day)]);
  const numeric = YEAR_LAST.exec(text);
  return numeric ? readNumericDay(numeric, locale) : readNamedDay(text, locale);
}

function readNumericDay([text, a, mark, b, c]: RegExpExecArray, locale: string | undefined): number | undefined {
  const [first, second, year] = [Number(a), Number(b), fullYear(c!)];
  const readings = {
    day: timeOf([year, second, first]),
    month: timeOf([year, first, second]),
    year: c!.length === 2 && a!.length === 2 ? timeOf([fullYear(a!), second, Number(c)]) : undefined,
  };
  const days = [...new Set(Object.values(readings))].filter((time) => time !== undefined);
  const order = locale === undefined ? undefined : firstPartOfDate(locale);
  // Those who put the month first do not write dots, so such a date comes from elsewhere.
  if (order === 'day' || (order === 'month' && mark !== '.')) {
    if (readings[order] !== undefined || days.length === 0) return readings[order];
    throw new RefusedValue(`${quote(text)} is no date in ${locale}, which puts the ${order} first. ${ASK_FOR_ISO}`);
  }
  if (days.length < 2) return days[0];
  const all = days.map((time) => new Date(time).toISOString().slice(0, 10)).join(' or ');
  const fix = phrase`Or say how the list writes them with ${term('locale')}, such as en-US or en-GB.`;
  throw new RefusedValue(phrase`${quote(text)} could be ${all}. ${ASK_FOR_ISO} ${fix}`);
}

function firstPartOfDate(locale: string): string | undefined {
  return remember(`date order ${locale}`, () => {
    const { language, region } = new Intl.Locale(locale);
    // English alone does not say whether it is American.
    if (language === 'en' && region === undefined) return undefined;
    return new Intl.DateTimeFormat(locale).formatToParts(0).find(({ type }) => type !== 'literal')?.type;
  });
}

/** Reads a day whose month is a word, as in `Sunday, 1st March 2026`, `Mar 1, 2026` or `01-Mar-26`. */
function readNamedDay(text: string, locale: string | undefined): number | undefined {
  const tables = [namesIn('en-GB'), namesIn('en-US'), ...(locale === undefined ? [] : [namesIn(locale)])];
  const months: number[] = [];
  for (const word of text.toLowerCase().match(/[\p{L}\p{M}]+/gu) ?? []) {
    const month = tables.find((table) => table.has(word))?.get(word);
    if (month === undefined && !FILLER_WORDS.has(word)) return undefined;
    if (month) months.push(month);
  }
  const [first, second, ...more] = text.match(/\d+/g) ?? [];
  if (months.length !== 1 || first === undefined || more.length > 0) return undefined;
  if (first.length === 4) return timeOf([Number(first), months[0]!, Number(second ?? 1)]);
  return second?.length === 4 || second?.length === 2
    ? timeOf([fullYear(second), months[0]!, Number(first)])
    : undefined;
}

/** The number of each month by its names, and 0 for the names of the weekdays. */
function namesIn(locale: string): Map<string, number> {
  return remember(`date names ${locale}`, () => {
    const names = new Map<string, number>();
    for (const style of ['long', 'short'] as const) {
      const options = { weekday: style, day: 'numeric', month: style, timeZone: 'UTC', calendar: 'gregory' } as const;
      const format = new Intl.DateTimeFormat(locale, options);
      // The first days of a year's months fall on all seven weekdays.
      for (let month = 1; month <= 12; month++) {
        for (const { type, value } of format.formatToParts(Date.UTC(2026, month - 1))) {
          const name = value.toLowerCase().replace(/\.$/, '');
          if (type === 'month') names.set(name, month);
          else if (type === 'weekday' && !names.has(name)) names.set(name, 0);
        }
      }
    }
    return names;
  });
}

function fullYear(digits: string): number {
  return Number(digits) + (digits.length > 2 ? 0 : Number(digits) < 50 ? 2000 : 1900);
}

/** Returns `undefined` for a day that the calendar lacks, where `Date` would roll over into the next month. */
function timeOf([year, month, day]: Day): number | undefined {
  const date = new Date(Date.UTC(year, month - 1, day));
  const isReal = date.getUTCFullYear() === year && date.getUTCMonth() === month - 1 && date.getUTCDate() === day;
  return isReal ? date.getTime() : undefined;
}
