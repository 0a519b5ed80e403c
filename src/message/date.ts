import { isDate } from 'node:util/types';
import { Invalid } from '../checking/input.js';

const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
// RFC 5322 §4.3. Other abbreviations name several zones (IST, BST), so they are refused.
const ZONE_HOURS: Record<string, number> = {
  Z: 0,
  UT: 0,
  UTC: 0,
  GMT: 0,
  EST: -5,
  EDT: -4,
  CST: -6,
  CDT: -5,
  MST: -7,
  MDT: -6,
  PST: -8,
  PDT: -7,
};

const TIME = String.raw`(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)? ?(?<zone>[a-z]+|[+-]\d\d(?::?[0-5]\d)?)?`;
const ISO_8601 = new RegExp(String.raw`^(?<year>\d{4})-(?<month>\d\d)-(?<day>\d\d)(?:[T ]${TIME})?$`, 'i');
const RFC_5322 = new RegExp(
  String.raw`^(?:[a-z]{3}, ?)?(?<day>\d\d?) (?<month>[a-z]{3}) (?<year>\d{4}) ${TIME}(?: \([^()]*\))?$`,
  'i',
);

/** A caller's date in milliseconds since 1970. `Date.parse` would guess the zone and roll 30 February over. */
export function readDate(value: unknown): number {
  const time = isDate(value) ? value.getTime() : typeof value === 'string' ? parseDate(value) : Number.NaN;
  const year = new Date(time).getUTCFullYear();
  if (year >= 1900 && year <= 9999) return time;
  throw new Invalid(
    "must be a real date from 1900 on: a Date, or text such as '2026-04-28T10:32:00Z' or 'Tue, 28 Apr 2026 10:32:00 +0200'",
  );
}

/** RFC 5322 §3.3, which makes `GMT` obsolete. */
export function formatDate(date: Date): string {
  return date.toUTCString().replace('GMT', '+0000');
}

function parseDate(text: string): number {
  const tidy = text.trim().replace(/\s+/g, ' ');
  const parts = (ISO_8601.exec(tidy) ?? RFC_5322.exec(tidy))?.groups;
  if (!parts) return Number.NaN;
  const offset = offsetMinutes(parts.zone);
  const month = Number(parts.month) || MONTHS.indexOf(parts.month!.toLowerCase()) + 1;
  const [year, day, hour, minute, second] = [parts.year, parts.day, parts.hour, parts.minute, parts.second ?? 0].map(
    Number,
  );
  const local = new Date(
    Date.UTC(
      year!,
      month - 1,
      day,
      hour,
      minute,
      Math.min(second!, 59),
      Number(`${parts.fraction ?? ''}000`.slice(0, 3)),
    ),
  );
  const isReal =
    local.getUTCFullYear() === year &&
    local.getUTCMonth() === month - 1 &&
    local.getUTCDate() === day &&
    minute! < 60 &&
    second! <= 60;
  return isReal ? local.getTime() - offset * 60_000 : Number.NaN;
}

function offsetMinutes(zone: string | undefined): number {
  if (zone === undefined) throw new Invalid('needs a time and a time zone, such as Z or +02:00');
  const numeric = /^([+-])([01]\d|2[0-3]):?(\d\d)?$/.exec(zone);
  if (numeric) return (numeric[1] === '-' ? -1 : 1) * (Number(numeric[2]) * 60 + Number(numeric[3] ?? 0));
  const hours = ZONE_HOURS[zone.toUpperCase()];
  if (hours === undefined) throw new Invalid('has an unknown or ambiguous time zone; give an offset such as +02:00');
  return hours * 60;
}
