// The date filters, in the newsletter's locale and time zone. Liquid still writes the digits. It is given the time
// that a clock in the zone shows, because its own conversion is an hour off when the machine's clocks change.
import { filters, toValue } from 'liquidjs';
import { quote } from '../errors/wording.js';
import { isEmpty } from './numbers.js';
import { type CellDate, readCellDate } from './read-date.js';
import { type Filter, RefusedValue, remember, renderingOf } from './rendering.js';

/** A name such as `Europe/Berlin`, or the minutes behind UTC as Liquid counts them. The default is the machine's. */
type Zone = string | number | undefined;

/** A moment as it is shown. */
interface Shown {
  /** What a clock in the zone shows, counted as if it were in UTC. */
  clock: number;
  instant: number;
  zone: Zone;
  locale: string | undefined;
}

const MINUTE_MS = 60_000;
const LIQUIDS_FORMAT = '%A, %B %-e, %Y at %-l:%M %P %z';
const STYLES = ['short', 'medium', 'long', 'full'] as const;
const DIRECTIVE = /%([-_0^#:]*)(\d{0,3})[EO]?(.)/g;
const SHOWS_DAY = /%[-_0^#:]*\d*[de]/;

const date: Filter = function (value, format, zone) {
  const { locale } = renderingOf(this.context);
  const pattern = String(toValue(format) ?? (locale === undefined ? LIQUIDS_FORMAT : 'long'));
  return show.call(this, value, { pattern, locale, zone: (toValue(zone) as Zone) ?? undefined });
};

function inWords(month: string): Filter {
  return function (value, type, style) {
    const ordinal = style === 'US' ? `${month} %-d%q, %Y` : `%-d%q ${month} %Y`;
    return date.call(this, value, type === 'ordinal' ? ordinal : `%d ${month} %Y`);
  };
}

export const DATE_FILTERS: Record<string, Filter> = {
  date,
  date_to_string: inWords('%b'),
  date_to_long_string: inWords('%B'),
  date_to_xmlschema(value) {
    return date.call(this, value, '%Y-%m-%dT%H:%M:%S%:z');
  },
  date_to_rfc822(value) {
    return show.call(this, value, { pattern: '%a, %d %b %Y %H:%M:%S %z', locale: 'en-US' });
  },
};

function show(
  this: ThisParameterType<Filter>,
  value: unknown,
  how: { pattern: string; locale?: string; zone?: Zone },
): unknown {
  const rendering = renderingOf(this.context);
  const cell: unknown = toValue(value);
  const read = readCellDate(cell, rendering);
  if (!read) {
    if (typeof cell === 'string' && !isEmpty(cell)) rendering.onDoubt?.('no-date', cell);
    return value;
  }
  const shown = { ...inZone(read, rendering.timeZone, how.zone), locale: how.locale };
  const dateStyle = STYLES.find((style) => style === how.pattern);
  if (dateStyle) return formatter(shown.locale, { dateStyle }).format(shown.clock);
  const pattern = how.pattern.replace(DIRECTIVE, (directive, flags: string, width: string, letter: string) => {
    const text = expand(letter, flags, shown, how.pattern)?.padStart(Number(width));
    return text === undefined ? directive : (/[#^]/.test(flags) ? text.toUpperCase() : text).replaceAll('%', '%%');
  });
  // Without its Z, this is read as the machine's own time, and so is shown unchanged.
  return (filters.date as Filter).call(this, new Date(shown.clock).toISOString().slice(0, -1), pattern);
}

/** A day is the same in every zone. A clock time is in the newsletter's zone, `own`, and moves only to a `named` one. */
function inZone({ kind, time }: CellDate, own: Zone, named: Zone): Omit<Shown, 'locale'> {
  // The offset is looked up twice, since the first guess may lie on the other side of a change of the clocks.
  const instant = kind === 'instant' ? time : time - offsetAt(time - offsetAt(time, own), own);
  if (kind === 'day' || (kind === 'clock' && named === undefined)) return { clock: time, instant, zone: own };
  const zone = named ?? own;
  return { clock: instant + offsetAt(instant, zone), instant, zone };
}

/** How many milliseconds a clock in the zone is ahead of UTC. */
function offsetAt(instant: number, zone: Zone): number {
  if (typeof zone !== 'string') return -(zone ?? new Date(instant).getTimezoneOffset()) * MINUTE_MS;
  const name = zoneFormatter(zone).format(instant);
  const [, sign, hours = 0, minutes = 0] = /GMT([+\u2212-])(\d\d):(\d\d)/.exec(name) ?? [];
  return (sign === '+' ? 1 : -1) * (Number(hours) * 60 + Number(minutes)) * MINUTE_MS;
}

function zoneFormatter(timeZone: string): Intl.DateTimeFormat {
  try {
    return formatter('en-US', { timeZone, timeZoneName: 'longOffset' });
  } catch {
    throw new RefusedValue(`${quote(timeZone)} is no time zone. Give a name such as Europe/Berlin.`);
  }
}

/** Writes the directives that depend on the locale or the zone, and leaves the others to Liquid. */
function expand(letter: string, flags: string, shown: Shown, pattern: string): string | undefined {
  const { clock, instant, zone, locale } = shown;
  const style = letter === letter.toUpperCase() ? 'long' : 'short';
  switch (letter) {
    case 'a':
    case 'A':
      return formatter(locale, { weekday: style }).format(clock);
    case 'b':
    case 'B':
      return nameOfMonth(shown, style, SHOWS_DAY.test(pattern));
    case 'c':
      return new Date(clock).toLocaleString(locale, { timeZone: 'UTC' });
    case 'x':
      return formatter(locale, {}).format(clock);
    case 'X':
      return new Date(clock).toLocaleTimeString(locale, { timeZone: 'UTC' });
    case 's':
      return String(Math.floor(instant / 1000));
    case 'z':
    case 'Z': {
      if (letter === 'Z' && typeof zone !== 'number') return zone;
      const offset = new Date(Math.abs(clock - instant)).toISOString().slice(11, 16);
      return (clock < instant ? '-' : '+') + (flags.includes(':') ? offset : offset.replace(':', ''));
    }
    default:
      return undefined;
  }
}

/** Many languages decline the month after a day: Polish has `marzec`, but `1 marca`. */
function nameOfMonth({ clock, locale }: Shown, month: 'long' | 'short', followsDay: boolean): string {
  const parts = followsDay
    ? formatter(locale, { month, day: 'numeric', calendar: 'gregory' }).formatToParts(clock)
    : [];
  const declined = parts.find(({ type, value }) => type === 'month' && /\p{L}/u.test(value));
  return declined?.value ?? formatter(locale, { month, calendar: 'gregory' }).format(clock);
}

function formatter(locale: string | undefined, options: Intl.DateTimeFormatOptions): Intl.DateTimeFormat {
  const make = (): Intl.DateTimeFormat => new Intl.DateTimeFormat(locale, { timeZone: 'UTC', ...options });
  return remember(`date ${locale} ${JSON.stringify(options)}`, make);
}
