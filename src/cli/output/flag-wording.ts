import type { MailError } from '../../errors/mail-error.js';

/** Options whose flag is not simply their name with hyphens. */
const FLAG_OF_FIELD: Record<string, string> = {
  'auth.user': '--user (or SMTP_USER)',
  'auth.password': 'the password (SMTP_PASSWORD or --password-file)',
  'auth.accessToken': 'the access token (SMTP_ACCESS_TOKEN or --access-token-file)',
  'auth.method': '--auth-method',
  'dkim.domain': '--dkim-domain (or DKIM_DOMAIN)',
  'dkim.selector': '--dkim-selector (or DKIM_SELECTOR)',
  'dkim.privateKey': 'the DKIM key (--dkim-key or DKIM_PRIVATE_KEY)',
  'listUnsubscribe.url': '--unsubscribe-url',
  'pool.maxConnections': '--connections',
  'unsubscribe.secret': 'the unsubscribe secret (UNSUBSCRIBE_SECRET or --unsubscribe-secret-file)',
  unsubscribeSecret: 'the unsubscribe secret (UNSUBSCRIBE_SECRET or --unsubscribe-secret-file)',
  name: '--queue-name',
  'probe.from': '--probe-from',
  'probe.port': '--probe-port',
  'probe.clientName': '--client-name',
};

/** The library names its fixes in TypeScript. */
const REWORDINGS: [string | RegExp, string][] = [
  [/security: '(\w+)'/g, '--security $1'],
  ['as tls: { ca }', 'with --ca FILE'],
  ['tls: { cert, key }', '--client-cert and --client-key'],
  ['tls: { servername }', '--servername'],
  ['Check the tls option.', 'Check --ca, --client-cert and --client-key.'],
  [/\ballowPartial(: true)?/g, '--allow-partial'],
  [/Leave auth out/g, 'Give no user and password'],
  [/(?<=a login: )(set|check) auth\./g, 'give it in SMTP_URL, or as SMTP_USER and SMTP_PASSWORD.'],
  ['Change auth to', 'Change --auth-method or the credentials to'],
  ['The accessToken function failed: ', ''],
  [/\ballowInsecureAuth(: true)?/g, '--allow-insecure-auth'],
  ['auth.user and auth.password', 'the user and the password'],
  ['auth: { user, accessToken }', '--user with SMTP_ACCESS_TOKEN'],
  ['an accessToken', 'SMTP_ACCESS_TOKEN'],
  ['auth.method', '--auth-method'],
  [/timeouts(\.|: \{ )(connect|command|finalReply)Ms( \})?/g, '--timeout'],
  [/(?<=Redis URL.*)pass it through encodeURIComponent/g, 'percent-encode it'],
  ['pass it through encodeURIComponent', 'give the password as SMTP_PASSWORD, or percent-encode it'],
  ['other options are the second argument', 'other options are flags'],
  ['a URL is the first argument of new Mailer()', 'a URL goes in --url or SMTP_URL'],
  ['pass crypto.createPrivateKey({ key, passphrase })', 'take it off with: openssl pkey -in OLD -out NEW'],
  ['pass the "envelope" option', 'give --from and --to'],
  [' sendRaw takes the content of a file, not its path.', ''],
  ['plain data never reads a file: use Attachment.fromFile(path)', 'JSON never reads a file: use --attach FILE'],
  ['the "emailColumn" option', '--email-column'],
  [/the "(encoding|delimiter|port)" option/g, '--$1'],
  [/\bresendInDoubt(: true)?/g, '--resend-in-doubt'],
  [/\bretryFailed(: true)?/g, '--retry-failed'],
  [/\bset (?=--)/g, 'add '],
  [/use the field ("(?:date|sender|references)")/g, 'give $1 in the JSON of --message'],
  [/use the field "listUnsubscribe[.\w]*"/g, 'use --unsubscribe-url'],
  ['"html", "text", "alternatives" and "attachments"', '--html, --text and --attach'],
  ['Give the email its own text, or set text: false.', 'Give --text or --text-file.'],
  [' For a path, use readEml.', ''],
  [/If you trust the message, raise max\w+\./g, 'If you trust the message, it can be read in code, with postwire/eml.'],
  [
    /(?<=The unsubscribe\.url template uses "token".*)If it is optional.*/g,
    'For a signed token, set UNSUBSCRIBE_SECRET or give --unsubscribe-secret-file.',
  ],
  [/(?<=The |A value in )unsubscribe\.url/g, '--unsubscribe-url'],
  ['Invalid unsubscribe link: listUnsubscribe.mailto: ', ''],
  [/Invalid (Verifier|worker|Redis) options/g, 'Invalid options'],
  ['pass an array or use Address.parseList; ', ''],
  [', or pass { name, address }', ''],
  ['use mailer.sendRaw()', 'use --eml'],
  [/it is an option of (send\(\), the second argument|the Mailer)/g, 'see the flags in: postwire send --help'],
  [', a Uint8Array, a Blob (await response.blob()) or Attachment.fromFile(path)', ''],
  ['For the JSON of an Email, use Email.fromJSON.', 'To make an .eml of it: postwire send --message FILE --dry-run'],
  [' more in error.rejected', ' more, which --json lists'],
  [' more in error.issues', ' more'],
];

/** The error's message, for someone who has flags and no options. */
export function inTermsOfFlags({ message, issues = [] }: MailError): string {
  let text = message;
  for (const { field, message: problem } of issues.slice(0, 10)) {
    if (!problem.startsWith('is unknown'))
      text = text.replace(`${field}: ${problem}`, () => `${flagOf(field)}: ${problem}`);
  }
  text = REWORDINGS.reduce((result, [ours, theirs]) => result.replaceAll(ours, theirs), text);
  return text.replace(/(?<=cannot be set here: )use the field "(\w+)"/g, (_, field: string) => `use ${flagOf(field)}`);
}

function flagOf(field: string): string {
  if (Object.hasOwn(FLAG_OF_FIELD, field)) return FLAG_OF_FIELD[field]!;
  if (field.startsWith('headers.')) return `--header ${field.slice('headers.'.length)}`;
  if (!/^(unsubscribe\.)?[a-z]+$/i.test(field) || field === 'html' || field === 'text') return field;
  return `--${field.replace(/\.|(?=[A-Z])/g, '-').toLowerCase()}`;
}
