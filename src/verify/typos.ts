// A wrong suggestion costs more than a missing one, so only slips in the names that most people use are mended.
import { editDistance } from '../checking/nearest-name.js';
import { hasIcannSuffix } from './domain-names.js';
import { FREE_PROVIDERS } from './free-providers.js';

const ACCESS_PROVIDERS = ['comcast.net', 'verizon.net', 'sbcglobal.net', 'bellsouth.net', 'btinternet.com'];
/** Long and odd enough that a near miss is seldom somebody else's name, as it would be for `aol` or `live`. */
const DISTINCT_NAMES = [
  ...'gmail googlemail hotmail outlook yahoo icloud protonmail yandex fastmail rocketmail rediffmail'.split(' '),
  ...ACCESS_PROVIDERS.map((domain) => domain.split('.')[0]!),
];
/** Words and firms that are one edit from a distinct name. */
const REAL_NAMES = new Set('gail grail yazoo outlock outbook outloop eastmail hostmail photonmail'.split(' '));
const COMMON_SUFFIXES = ['com', 'net', 'org', 'edu', 'gov', 'co.uk', 'com.au', 'com.br'];
/** Endings, some of them a country's, that are mostly a slip for `.com` when they follow a large provider's name. */
const NEARLY_COM = /^(?:c|co|cm|om|com\.com)$/;

/** The domain that was probably meant. `domain` is in lower case and A-labels. */
export function suggestDomain(domain: string): string | undefined {
  if (isProvider(domain) || domain.startsWith('[')) return undefined;
  const dot = domain.indexOf('.');
  if (dot < 0) return [...FREE_PROVIDERS].find((provider) => provider.replaceAll('.', '') === domain);

  const [typedName, typedSuffix] = [domain.slice(0, dot), domain.slice(dot + 1)];
  const name = DISTINCT_NAMES.find((known) => isSlipFor(known, typedName)) ?? typedName;
  const isLarge = DISTINCT_NAMES.includes(name) || name === 'aol';
  const suffix = isLarge && NEARLY_COM.test(typedSuffix) ? 'com' : mendSuffix(typedSuffix);
  if (isProvider(`${name}.${suffix}`)) return `${name}.${suffix}`;

  const mended = `${typedName}.${mendSuffix(typedSuffix)}`;
  return mended === domain ? undefined : mended;
}

function isProvider(domain: string): boolean {
  return FREE_PROVIDERS.has(domain) || ACCESS_PROVIDERS.includes(domain);
}

function isSlipFor(known: string, typed: string): boolean {
  if (Math.abs(known.length - typed.length) > 2 || REAL_NAMES.has(typed)) return false;
  const distance = editDistance(known, typed);
  // mail, email, ymail and cloud differ from a short name in the first letter alone.
  if (distance === 1 && (typed[0] === known[0] || known.length > 6)) return true;
  return distance <= 2 && lettersOf(typed) === lettersOf(known);
}

function lettersOf(name: string): string {
  return [...new Set(name)].sort().join('');
}

/** Only an ending that does not exist is changed, since `.co` and `.cm` have their own users. */
function mendSuffix(suffix: string): string {
  const last = suffix.slice(suffix.lastIndexOf('.') + 1);
  if (hasIcannSuffix(`a.${suffix}`) || hasIcannSuffix(`a.${last}`) || suffix.length > 64) return suffix;
  const isNear = (typed: string) => (common: string) => editDistance(common, typed) === 1;
  const mendedLast = COMMON_SUFFIXES.find(isNear(last));
  return COMMON_SUFFIXES.find(isNear(suffix)) ?? suffix.slice(0, -last.length) + (mendedLast ?? last);
}
