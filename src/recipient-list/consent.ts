// Finds the column in which an export says that a reader must not be mailed. A column counts only if every word of its
// header is known, so "SMS Opt Out", "Payment Status" and "Unsubscribe URL" say nothing. Neither does an empty cell.
import { types } from 'node:util';
import { originOf, type Row } from './row.js';

/** Whether a cell of one kind of column forbids mail. */
type Rule = (cell: unknown) => boolean;

/**
 * Words that do not change what a header means. Headers are compared without spaces and signs, so that `opt_out`,
 * `Opt-Out` and `optOut` are one. Salesforce ends a custom field in `__c`.
 */
const FILLER =
  '(?:is|has|was|of|from|to|for|all|any|global(?:ly)?|bulk|e?mail(?:s|ing)?|marketing|newsletters?|promotional|' +
  'promotions?|communications?|updates|information|contact|customer|member|subscriber|user|buyer|list|gdpr|flag|c$|' +
  'audience|mailchimp|klaviyo|brevo|mailerlite)';
const OPT_OUT =
  'unsub(?:scribed?)?|opt(?:ed)?out|(?:block|black|deny)list(?:ed)?|suppress(?:ed)?|' +
  'donot(?:allow)?(?:bulk)?(?:e?mails?|contact|send)|' +
  'no(?:bulk)?emails?|email(?:s|ing)?(?:disabled|blocked)|disable[ds]?emails?|(?:hard)?bounced|complained|' +
  'abgemeldet|d[eé]sabonn[eé]e?|d[eé]sinscrite?|uitgeschreven';
const OPT_IN =
  'subscribed?|opt(?:ed)?in|consent(?:ed|given)?|(?:e?mail|marketing)(?:able|permissions?|allowed|enabled)|' +
  '(?:accepts?|allows?|wants|receives?|can|okto)(?:e?mails?|marketing|newsletters?)|newsletter(?:subscription|abonniert)?|' +
  'marketing|einwilligung|consentement|consenso|consentimiento';
const TIME = '(?:at|on|date|time|timestamp|datetime)';
/** A header may end in a note on how the column is filled in. */
const NOTE = '(?:yn|yesno|truefalse|jn|janein|10|01|utc|gmt|\\d)';

const YES = setOf(
  'true t yes y 1 -1 1.0 x on checked ✓ ✔ ✔️ ☑ ✅ wahr vrai verdadero verdadeiro vero waar sant sand tosi prawda pravda igaz истина ja j oui si sí sì sim tak да',
);
const NO = setOf(
  'false f no n 0 0.0 off unchecked ☐ falsch faux falso onwaar falskt falsk usann epätosi fałsz nepravda hamis ложь nein non nee nej nei não nao nie нет',
);
/** The states in which a mail service sends a contact no newsletter. `pending` and `cancelled` may be about an order. */
const LEFT = setOf(
  'unsubscribed unsubscribe unsub unsubbed cleaned blocklisted blacklisted suppressed bounced hardbounce hardbounced ' +
    'complained complaint spamcomplaint markedasspam optout optedout nonsubscribed notsubscribed neversubscribed ' +
    'donotemail donotmail donotcontact donotallow abgemeldet désabonné désabonnée désinscrit désinscrite uitgeschreven ' +
    'nonmarketingcontact dadodebaja disiscritto',
);
const REFUSED = setOf('declined denied refused revoked withdrawn notgiven');
/** MailerLite and others mark a complaint with these, which mean that only in a status. */
const REPORTED = setOf('junk spam');
/** What follows a value to explain it, as in `Yes - by phone` or `Unsubscribed (manual)`. */
const REMARK = /(?<=\p{L})(?: *[(,:;]| +[-–] ).*/u;
/** Databases store these where there is no date. */
const NO_DATE = /^(?:0001-01-01|1753-01-01|1899-12-3[01]|1900-01-01|1970-01-01)/;
/** A date in any usual order, or a Unix time or spreadsheet serial. MySQL's 0000-00-00 means that there is none. */
const DATE =
  /^(?=.*[1-9])(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{5,13}(?:\.\d+)?$|(?!.*:\/\/).*\p{L}{3}.*\b(?:19|20)\d\d\b)/u;

const saysLeft: Rule = (cell) => typeof cell === 'string' && LEFT.has(squash(wordOf(cell)));
const hasLeftStatus: Rule = (cell) => saysLeft(cell) || REPORTED.has(wordOf(cell));
/** HubSpot and Klaviyo give only the reason, which is a word in capitals. */
const givesReason: Rule = (cell) =>
  typeof cell === 'string' &&
  /UNKNOWN_USER|UNSUBSCRIBE|HARD_BOUNCE|SPAM_(?:COMPLAINT|REPORT)|USER_SUPPRESSED|INVALID_EMAIL/.test(cell);
const isDate: Rule = (cell) =>
  types.isDate(cell) ? cell.getTime() > 0 : DATE.test(textOf(cell)) && !NO_DATE.test(textOf(cell));
const saysYes: Rule = (cell) => YES.has(wordOf(cell)) || saysLeft(cell) || isDate(cell);
const saysNo: Rule = (cell) => NO.has(wordOf(cell)) || saysLeft(cell) || REFUSED.has(squash(wordOf(cell)));

const RULES: [header: RegExp, rule: Rule][] = [
  [headerOf(`(?:${OPT_OUT})(?:${FILLER}*status)?`), saysYes],
  [headerOf(`(?:${OPT_OUT}|clean(?:ed)?(?=time))${FILLER}*${TIME}|date(?:${OPT_OUT})`), isDate],
  [headerOf(`(?:${OPT_IN})(?:status|state)?`), saysNo],
  [headerOf('(?:subscription|permission)?(?:status|state|statut|estado|stato)|subscription'), hasLeftStatus],
  [headerOf('preferences?|(?:subscriber|member|contact)type'), saysLeft],
  [headerOf('suppressions|(?:suppression|hardbounce)reason'), givesReason],
];

const MAX_REMEMBERED = 1000;
/** A list has few headers, and its consent columns few values, so each is judged once. */
const rulesByField = new Map<string, Rule | null>();

/** The header of the column which says that this row must not be mailed, if there is one. */
export function optOutColumnOf(row: Row): string | undefined {
  for (const field in row) {
    if (ruleFor(field)?.(row[field])) return headerOfField(row, field);
  }
  return undefined;
}

/** Whether the row has a column that could forbid mail, whatever it says now. */
export function hasConsentColumn(row: Row): boolean {
  for (const field in row) if (ruleFor(field)) return true;
  return false;
}

function headerOfField(row: Row, field: string): string {
  const fields = originOf(row)?.fields;
  return fields?.headers[fields.keys.indexOf(field)] ?? field;
}

function ruleFor(field: string): Rule | null {
  let rule = rulesByField.get(field);
  if (rule === undefined) {
    const header = field.length < 80 ? squash(field) : '';
    const found = RULES.find(([pattern]) => pattern.test(header))?.[1];
    rule = found ? remembering(found) : null;
    if (rulesByField.size === MAX_REMEMBERED) rulesByField.clear();
    rulesByField.set(field, rule);
  }
  return rule;
}

function remembering(rule: Rule): Rule {
  const answers = new Map<unknown, boolean>();
  return (cell) => {
    const answer = answers.get(cell) ?? rule(cell);
    if (answers.size < MAX_REMEMBERED && typeof cell !== 'object') answers.set(cell, answer);
    return answer;
  };
}

function headerOf(core: string): RegExp {
  return new RegExp(`^${FILLER}*(?:${core})${FILLER}*${NOTE}?$`);
}

function setOf(words: string): Set<string> {
  return new Set(words.split(' '));
}

function squash(text: string): string {
  return text.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, '');
}

function wordOf(cell: unknown): string {
  return textOf(cell).replace(REMARK, '');
}

/** A database gives a flag as a boolean or a number, and MySQL's BIT as one byte. */
function textOf(cell: unknown): string {
  if (types.isUint8Array(cell)) return cell.length === 1 ? String(cell[0]) : '';
  if (typeof cell === 'string') return cell.length < 80 ? cell.trim().toLowerCase() : '';
  return typeof cell === 'boolean' || typeof cell === 'number' || typeof cell === 'bigint' ? String(cell) : '';
}
