import { quote } from '../errors/wording.js';
import type { Warn } from './warnings.js';

const MONTH_NAME = /jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec/g;
const MONTHS = MONTH_NAME.source.split('|');
// RFC 5322 §4.3, and the other common names that stand for only one zone.
const ZONES_BY_HOUR: [hours: number, names: RegExp][] = [
  [-8, /^pst$/],
  [-7, /^(pdt|mst)$/],
  [-6, /^(mdt|cst)$/],
  [-5, /^(cdt|est)$/],
  [-4, /^edt$/],
  [0, /^(z|ut|utc|gmt|wet)$/],
  [1, /^(cet|met|west)$/],
  [2, /^(cest|mest|eet)$/],
  [3, /^eest$/],
  [9, /^(jst|kst)$/],
];
const TIME = /(\d\d?):(\d\d?)(?::(\d\d?)(?:\.\d+)?)?\s*(?:([ap])\.?m\b)?/;
const DOTTED_TIME = /(?<=\d{4} )(\d\d?)\.(\d\d)(?:\.(\d\d))?(?!\S)/;
const OFFSET = /(?:gmt|utc)? ?([+-])(\d\d?):?([0-5]\d)?(?!\d)/;
/** "mar" is Tuesday in several languages. It is no month when another word stands in the month's place. */
const TUESDAY = /^mar\S* +(?=(\d\d?[ .-]+)?\p{L})/u;
const LONGEST_DATE = 200;

/** Reads the dates of RFC 5322 §3.3 and §4.3, ISO 8601 and asctime. `Date.parse` would take a missing zone for the machine's. */
export function readDate(written: string, warn: Warn): Date | undefined {
  const text = written.length > LONGEST_DATE ? '' : written.toLowerCase().replace(/\([^()]*\)/g, ' ');
  const time = TIME.exec(text) ?? DOTTED_TIME.exec(text);
  const [before, after] = time ? [text.slice(0, time.index), text.slice(time.index + time[0].length)] : [text, ''];
  const day = readDay(`${before.replace(TUESDAY, '')} ${after.replace(OFFSET, ' ')}`);
  const seconds = time ? readSeconds(time) : 0;
  if (day === undefined || seconds === undefined) {
    warn(`The date ${quote(written)} is not valid or is ambiguous; it was left out.`);
    return undefined;
  }
  const offset = readOffsetMinutes(after);
  if (offset === undefined) warn(`The date ${quote(written)} has no time zone that is certain; it was read as UTC.`);
  return new Date(day + (seconds - (offset ?? 0) * 60) * 1000);
}

function readDay(text: string): number | undefined {
  const numbers = text.match(/\d+/g) ?? [];
  // The last, since a weekday comes first.
  const monthName = text.match(MONTH_NAME)?.at(-1);
  const yearIsFirst = numbers[0]?.length === 4;
  if (numbers.length !== (monthName ? 2 : 3) || !(monthName || yearIsFirst)) return undefined;
  const [dayText, yearText] = yearIsFirst ? [numbers.at(-1)!, numbers[0]!] : [numbers[0]!, numbers[1]!];
  const month = monthName ? MONTHS.indexOf(monthName) : Number(numbers[1]) - 1;
  const century = yearText.length > 3 ? 0 : Number(yearText) < 50 ? 2000 : 1900;
  const year = century + Number(yearText);
  const date = new Date(Date.UTC(year, month, Number(dayText)));
  const isReal = year <= 9999 && date.getUTCFullYear() === year && date.getUTCMonth() === month;
  return isReal ? date.getTime() : undefined;
}

function readSeconds([, hourText, minute, second = '0', half]: RegExpExecArray): number | undefined {
  const hour = half ? (Number(hourText) % 12) + (half === 'p' ? 12 : 0) : Number(hourText);
  if (Number(hourText) > 23 || Number(minute) > 59 || Number(second) > 60) return undefined;
  return hour * 3600 + Number(minute) * 60 + Math.min(Number(second), 59);
}

function readOffsetMinutes(text: string): number | undefined {
  const [, sign, hours, minutes = 0] = OFFSET.exec(text) ?? [];
  if (sign) return Number(hours) > 23 ? undefined : Number(`${sign}1`) * (Number(hours) * 60 + Number(minutes));
  const name = /[a-z]+/.exec(text)?.[0] ?? '';
  const zone = ZONES_BY_HOUR.find(([, names]) => names.test(name));
  return zone && zone[0] * 60;
}
