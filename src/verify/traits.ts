import { disposableEmailBlocklistSet } from 'disposable-email-domains-js';
import { parse } from 'tldts';
import { type Address, asciiDomainOf } from '../address/address.js';
import { editDistance } from '../validation/input.js';
import type { Traits } from './verification.js';

/** These come from RFC 2142 and common practice, and are written without dots, hyphens and underscores. */
const ROLES = new Set(
  `abuse accounting accounts admin administration administrator alerts all billing booking bookings bounce bounces
  careers compliance contact contacto contactus contato customercare customerservice dev devnull dns donotreply
  enquiries enquiry everyone feedback finance ftp hello help helpdesk hostmaster hr info information inquiries
  invoice invoices it jobs kontakt legal list mail mailerdaemon marketing media news newsletter noc noreply
  notifications office operations orders partners postmaster press privacy purchasing reception recruiting
  recruitment reservations root sales security service services spam staff subscribe support sysadmin team tech
  undisclosedrecipients unsubscribe usenet uucp ventas webmaster www`.split(/\s+/),
);

export function traitsOf(address: Address | undefined): Traits {
  if (!address) return { disposable: false, role: false, free: false, icann: false };
  const domain = asciiDomainOf(address);
  const suggested = suggestDomain(domain);
  return {
    address,
    disposable: isDisposable(domain),
    role: ROLES.has(address.local.toLowerCase().replace(/\+.*|[._-]/g, '')),
    free: FREE_PROVIDERS.has(domain),
    icann: hasIcannSuffix(domain),
    ...(suggested && { suggestion: `${address.local}@${suggested}` }),
  };
}

// A wrong suggestion costs more than a missing one, so only slips in the names that most people use are mended.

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
function suggestDomain(domain: string): string | undefined {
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

const SUFFIXES_BY_NAME: Record<string, string> = {
  aol: 'com de fr co.uk',
  gmx: 'com de net at ch fr es us co.uk',
  hotmail:
    'com co.uk fr de it es nl be ca ch dk fi no se gr co.jp co.nz co.th co.za com.ar com.au com.br com.mx com.tr',
  live: 'com co.uk fr de it nl be ca at cl cn dk ie in jp no ru se co.za com.ar com.au com.mx com.pt',
  outlook: 'com fr de it es at be cl cz dk hu ie in jp kr pt sa sg co.id co.nz co.th com.ar com.au com.br com.tr',
  yahoo:
    'com co.uk fr de it es ca dk gr ie in no pl ro se co.id co.in co.jp co.nz co.za com.ar com.au com.br com.co com.hk com.mx com.my com.ph com.sg com.tw com.vn',
  yandex: 'com ru by kz ua com.tr',
};

const OTHERS = `
  gmail.com googlemail.com msn.com ymail.com rocketmail.com aim.com icloud.com me.com mac.com
  proton.me protonmail.com protonmail.ch pm.me tuta.com tuta.io tutanota.com tutanota.de tutamail.com
  zoho.com zohomail.com zohomail.eu zohomail.in fastmail.com fastmail.fm hushmail.com mailfence.com duck.com
  mail.com email.com usa.com lycos.com juno.com web.de freenet.de t-online.de mail.de arcor.de bluewin.ch
  laposte.net free.fr orange.fr wanadoo.fr sfr.fr libero.it virgilio.it tiscali.it alice.it sapo.pt
  mail.ru bk.ru inbox.ru list.ru internet.ru rambler.ru ya.ru ukr.net i.ua abv.bg mail.bg inbox.lv mail.ee
  wp.pl o2.pl onet.pl op.pl interia.pl seznam.cz email.cz centrum.cz azet.sk freemail.hu citromail.hu
  qq.com foxmail.com 163.com 126.com 139.com yeah.net sina.com sina.cn sohu.com aliyun.com
  naver.com daum.net hanmail.net nate.com kakao.com rediffmail.com uol.com.br bol.com.br ig.com.br walla.co.il`;

/** The large providers where anyone can get a mailbox. */
const FREE_PROVIDERS: ReadonlySet<string> = new Set([
  ...Object.entries(SUFFIXES_BY_NAME).flatMap(([name, suffixes]) =>
    suffixes.split(' ').map((suffix) => `${name}.${suffix}`),
  ),
  ...OTHERS.trim().split(/\s+/),
]);

// What a domain's name shows without asking anyone. Each function takes it in lower case and A-labels.

/** RFC 6761, 7686 and 9476 keep these out of DNS. `.test` and `.example` are not here, so that a test's resolver can serve them. */
const NEVER_IN_DNS = /\.(?:localhost|localdomain|invalid|onion|alt|\d+)$/;
/** RFC 6762, RFC 8375, and the name that ICANN keeps for private networks. */
const PRIVATE_NETWORK = /\.(?:local|home\.arpa|internal)$/;

let disposableDomains: Set<string> | undefined;

export function hasIcannSuffix(domain: string): boolean {
  return domain.includes('.') && parse(domain, { allowPrivateDomains: true, extractHostname: false }).isIcann === true;
}

export function isNonPublic(domain: string, allowPrivateNetworks: boolean): boolean {
  if (domain.startsWith('[') || !domain.includes('.') || NEVER_IN_DNS.test(domain)) return true;
  return !allowPrivateNetworks && PRIVATE_NETWORK.test(domain);
}

function isDisposable(domain: string): boolean {
  const listed = (disposableDomains ??= disposableEmailBlocklistSet());
  return domain.split('.').some((_, index, labels) => listed.has(labels.slice(index).join('.')));
}
