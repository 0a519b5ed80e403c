// Reads automatic replies (RFC 3834), such as out-of-office notes and read receipts. They never suppress anybody.
import type { Layout } from './layout.js';
import { originOf } from './recognize.js';
import type { Reading } from './report.js';

const TITLES = [
  'auto(?:matic|mated)?[ -]?(?:reply|respons?e?|answer)|auto|out of (?:the )?office(?: auto ?reply| reply)?|ooo|vacation (?:reply|notice)',
  'automatische antwort|abwesenheits?(?:notiz)?|abwesend|réponse automatique|absence|respuesta automática|fuera de la oficina',
  'risposta automatica|fuori sede|resposta automática|automatisch antwoord|afwezig(?:heid)?|automatiskt? svar|autosvar',
  'automaattinen vastaus|odpowiedź automatyczna|automatická odpověď|automatikus válasz|otomatik yanıt|răspuns automat',
  'автоматический ответ|автоответ|αυτόματη απάντηση|自動(?:応答|返信|回覆)|不在通知|自动[回答]复|자동 ?(?:회신|응답)',
].join('|');
/** The colon or bracket keeps out a person's "Out of office party". */
const MARKED_SUBJECT = new RegExp(`^\\s*(?:(?:${TITLES})\\s?[:：]|[[【](?:${TITLES})[\\]】])`, 'iu');
/** These are also ordinary words, so they count only with a sign in the header. */
const ORDINARY_TITLE = /^\W*(?:auto|absence|ooo|abwesend|afwezig)\W/i;
const LOOSE_SUBJECT = new RegExp(`(?<!\\p{L})(?:${TITLES})(?!\\p{L})`, 'iu');

/** Whether the subject alone shows an automatic reply, which no bounce has. */
export function hasAutoReplySubject({ email }: Layout): boolean {
  const subject = (email.subject ?? '').slice(0, 300);
  return MARKED_SUBJECT.test(subject) && !ORDINARY_TITLE.test(subject);
}

export function readAutoReply(layout: Layout): Reading | undefined {
  const { headers, from, subject = '', root } = layout.email;
  const has = (name: string, value: RegExp): boolean => value.test(headers.get(name) ?? '');
  const isAutoReply =
    has('auto-submitted', /^auto-replied/i) ||
    ['x-autoreply', 'x-autorespond', 'x-autoresponder', 'x-vacation'].some((name) => has(name, /^(?!no\b)./i)) ||
    ['precedence', 'x-precedence'].some((name) => has(name, /^auto[_-]reply/i)) ||
    has('x-apple-action', /^vacation/i) ||
    root.children.some(({ contentType }) => contentType.endsWith('disposition-notification')) ||
    (!has('auto-submitted', /^no\b/i) && hasAutoReplySubject(layout)) ||
    (originOf(layout) === 'machine' && LOOSE_SUBJECT.test(subject.slice(0, 300)));
  if (!isAutoReply) return undefined;
  return { kind: 'auto-reply', findings: [{ address: from?.address, reason: 'other', suppress: false }] };
}
