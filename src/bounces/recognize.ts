// Tells a mail server's notice from ordinary mail, and a delay from a failure. People forward, quote and discuss
// bounces, so words alone never make a report: the header must also show that a machine wrote it.
import type { Layout } from './layout.js';
import type { Report } from './report.js';

function anyOf(...patterns: string[]): RegExp {
  return new RegExp(patterns.join('|'), 'iu');
}

/** Only mail servers go by these names. */
const DAEMON = anyOf(
  'mail(?:er)?[-_. ]?d(?:ae|e)mon|mail[-_. ]delivery[-_. ](?:sub)?(?:system|service|software|agent)',
  '\\bmdaemon@|microsoftexchange[\\da-f]{32}@|^<?>?$',
);
const NULL_PATH = /^(?:<\s*>$|<?mailer-daemon)/i;
const POSTMASTER = /post[-_]?master/i;
/** A person may write from these too. */
const ROLE = anyOf(
  POSTMASTER.source,
  '(?:system|mail) ?administrator|no[-_.]?reply|do[-_.]?not[-_.]?reply|bounce|\\b(?:admin|root)@',
);
const REPLY_OR_FORWARD =
  /^\s*(?:\[[^\]]{0,40}\]\s*)?(?:re|fwd?|aw|wg|tr|sv|vs|rv|enc|antw|odp|回复|转发|転送)\s?[:：]/i;

const FAILURE_SUBJECT = anyOf(
  '^\\W*(?:undeliver(?:able|ed)|returned (?:e?-?mail|message)|failure (?:notice|delivery)|non-?delivery|mail system error)',
  '^\\W*(?:(?:e?-?mail|message|permanent) )?(?:delivery (?:status|fail|report|notification|problem|error|has failed)|could not be delivered|not delivered|undeliverable|failure)',
  '^\\W*(?:unzustellbar|nicht zustellbar|non remis|non distribuable|échec de (?:la )?(?:remise|distribution)|no se puede entregar|no entregado)',
  '^\\W*(?:non recapitabile|mancato recapito|não (?:é possível entregar|entregue)|onbestelbaar|niet bezorgd|olevererbart|kan ikke leveres)',
  '^\\W*(?:nie można dostarczyć|niedostarcz|nedoručiteln|teslim edilem|kézbesíthetetlen|ei voi toimittaa)',
  '^[\\s[【]*(?:не удается доставить|недоставлен|ваше сообщение не доставлено|配信不能|(?:メッセージ|メール)を[配送]信できません|メール(?:送信)?エラー|送信エラー|未送达|无法投递|(?:系统)?退信|無法傳遞|배달되지 않음|발송 ?실패)',
);
const FAILURE_TEXT = anyOf(
  "(?:not|n[’']t|unable to|cannot|failed to) (?:be |been |able to (?:be )?)?(?:deliver|reach|relay|sent?\\b)|undeliver|non-?deliver",
  'deliver(?:y|ing)\\b[^.]{0,60}(?:fail|error|problem|abort)|(?:error|trouble|problem)[^.]{0,40}deliver|permanent (?:\\w+ )?(?:error|failure)',
  'nicht (?:\\S+ )?zugestellt|unzustellbar|pas (?:pu )?(?:être|été) (?:remis|distribué|délivré|livré)|échec de la remise',
  'no (?:se )?(?:ha podido|pudo|puede) (?:ser )?entrega|não (?:foi|pôde|pode) (?:ser |possível )?entreg|impossibile (?:recapitare|consegnare)|non è stato (?:recapitato|consegnato)',
  'niet (?:worden )?(?:bezorgd|afgeleverd)|(?:inte|ikke) levere|nie (?:został\\S*|może zostać|mogła zostać) dostarcz|doručit|teslim edilemedi',
  'не (?:может быть |было )?доставлен|не удалось доставить|(?:送信|配信|配送)(?:でき(?:ません|なかった)|に失敗)|无法(?:投递|发送|送达)|無法(?:傳遞|投遞)|(?:전송|발송|배달).{0,9}(?:실패|못했)',
);
const DELAY_SUBJECT = anyOf(
  '^\\W*(?:warning: (?:message|could not send)|delayed mail|(?:mail |message )?delivery (?:is )?(?:delayed|warning|incomplete)|message delayed)',
  '^\\W*delivery (?:status )?notification\\W+(?:delay|warning|delivery has been delayed)',
  '^\\W*(?:zustellung verzögert|verzögerte zustellung|remise différée|entrega retrasada|entrega atrasada|recapito ritardato|bezorging vertraagd|доставка задерж|配信(?:の)?遅延)',
);
const DELAY_TEXT = anyOf(
  'warning (?:message )?only|only a (?:temporary|warning)|just a warning|not yet been delivered|been delivered yet|(?:has been|is) delayed',
  'will (?:be retried|(?:keep|continue) (?:trying|to try)|retry)|attempts will continue|still being retried|(?:not|no) need to re-?send',
);
const FINAL_TEXT = /permanent (?:\w+ )?(?:error|failure)|failed permanently|given up|not going to try again/i;
const DELIVERED_TEXT = anyOf(
  '(?<!not |n.t )(?:was|has been|been) (?:successfully )?(?:delivered|relayed)\\b|successful delivery notifications',
  'delivery to these recipients or groups is complete',
);
const ERROR_REPLY = /(?<![\w.])[45][0-5]\d[ -]|(?<![\w.])[45]\.\d\.\d{1,3}(?![\w.]\d)/;

/** How sure the header makes it that a mail server wrote the message. */
type Origin = 'server' | 'machine' | 'role' | 'person';

export function originOf({ email: { headers }, notice }: Layout): Origin {
  const from = headers.get('from')?.slice(0, 300);
  const isUnanswerable = NULL_PATH.test(headers.get('return-path') ?? '');
  if (headers.get('x-failed-recipients') || (from !== undefined && DAEMON.test(from))) return 'server';
  // Some gateways answer under the subject of the message, so only these signs tell them from a human postmaster.
  if (POSTMASTER.test(from ?? '') && (isUnanswerable || /^\s*error:/i.test(notice))) return 'server';
  if (isUnanswerable || /^auto/i.test(headers.get('auto-submitted') ?? '')) return 'machine';
  return (from === undefined || ROLE.test(from)) && !isPassedOn(headers.get('subject')) ? 'role' : 'person';
}

/** Whether the subject marks a reply or a forwarded message. */
export function isPassedOn(subject = ''): boolean {
  return REPLY_OR_FORWARD.test(subject.slice(0, 100)) || /\(fwd\)$/i.test(subject);
}

/** What kind of report a notice without status fields is, if it is one. `text` is the notice's own prose. */
export function kindOfNotice(layout: Layout, text: string): Report['kind'] | undefined {
  const origin = originOf(layout);
  const subject = (layout.email.subject ?? '').slice(0, 300);
  const prose = text.slice(0, 8000).replace(/\s+/g, ' ');
  const isTitled = FAILURE_SUBJECT.test(subject) || DELAY_SUBJECT.test(subject);
  const isFailure = FAILURE_TEXT.test(prose);
  const isDelay = DELAY_SUBJECT.test(subject) || (DELAY_TEXT.test(prose) && !FINAL_TEXT.test(prose));
  const hasReply = ERROR_REPLY.test(prose);
  const hasCopy = layout.returned.size > 0;
  const { headers } = layout.email;

  if (origin !== 'server') {
    if (isPassedOn(subject) || (origin === 'person' && !layout.isDeclared)) return undefined;
    // A shop's "Delivery failed" and a help desk's copy of a ticket come from machines too, so one sign is too few.
    // A server comes to the point at once, and whoever quotes a bounce says something else first.
    const opening = text
      .trim()
      .slice(0, 300)
      .split(/\n\s*\n/, 1)[0]!
      .replace(/\s+/g, ' ');
    const isAnnounced = isTitled || FAILURE_TEXT.test(opening) || DELAY_TEXT.test(opening);
    const isPostmaster = POSTMASTER.test(headers.get('from') ?? '');
    const isTechnical = hasCopy || isPostmaster || layout.isDeclared;
    const isUnanswerable = NULL_PATH.test(headers.get('return-path') ?? '') || layout.isDeclared;
    const isReport = isTechnical
      ? isAnnounced || (isUnanswerable && (isFailure || isDelay || hasReply))
      : isTitled && hasReply;
    if (!isReport) return undefined;
  }
  if (isDelay) return 'delay';
  if (!isFailure && !hasReply && DELIVERED_TEXT.test(prose)) return 'delivered';
  return isTitled || isFailure || hasReply || hasCopy || headers.get('x-failed-recipients') ? 'bounce' : undefined;
}
