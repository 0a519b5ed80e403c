// What a reader or a mailbox provider would hold against a message. The findings about its HTML come from the same code
// as those of `Newsletter.check`.
import type { ParsedEmail } from '../eml/parsed-email.js';
import { quote } from '../errors/wording.js';
import { checkHtml, checkSize, findMergeTags, type HtmlFinding } from '../template/html-checks.js';

/** This is ten times what Gmail shows. Reading further would only make a huge message slow to open. */
export const CHECKED_CHARACTERS = 1_000_000;

export interface Check {
  title: string;
  /** `note` is for what is wrong only in some kinds of mail. */
  level: 'ok' | 'note' | 'warning' | 'error';
  notes: string[];
}

type Finding = Pick<HtmlFinding, 'level' | 'message' | 'line'>;

export function checkMessage(email: ParsedEmail): Check[] {
  const { html = '', text = '', subject = '' } = email;
  const checkedHtml = html.slice(0, CHECKED_CHARACTERS);
  const contentIds = email.attachments.flatMap(({ cid }) => cid ?? []);
  const references = checkHtml(checkedHtml, { contentIds }).filter(
    ({ kind }) => kind === 'missing-cid' || kind === 'relative-url',
  );
  const tags = [
    ...leftoverTags('subject', subject),
    ...leftoverTags('HTML', checkedHtml),
    ...leftoverTags('text', text.slice(0, CHECKED_CHARACTERS)),
  ];
  const kilobytes = Math.ceil(Buffer.byteLength(html) / 1024);
  const size = html
    ? `The HTML has ${kilobytes} KB, and Gmail clips it only after 102 KB.`
    : 'There is no HTML to clip.';
  return [
    toCheck('Size', checkSize(html), size),
    toCheck('Text part', checkText(html, text), 'The message can be read as plain text.'),
    toCheck('Merge tags', tags, 'No merge tag is left in the subject, the HTML or the text.'),
    toCheck('Pictures and links', references, 'Every cid: picture is attached, and no URL is relative.'),
    checkUnsubscribe(email),
    toCheck('Structure', email.warnings.map(warning), 'Nothing in the headers or the MIME parts had to be guessed.'),
  ];
}

function toCheck(title: string, findings: Finding[], whenFine: string): Check {
  if (findings.length === 0) return { title, level: 'ok', notes: [whenFine] };
  return {
    title,
    level: findings.some(({ level }) => level === 'error') ? 'error' : 'warning',
    notes: findings.map(({ message, line }) => (line === undefined ? message : `Line ${line}: ${message}`)),
  };
}

function warning(message: string): Finding {
  return { level: 'warning', message };
}

function leftoverTags(place: string, content: string): Finding[] {
  return findMergeTags(content).map(({ tag, line }) => ({
    level: 'error',
    message: `The ${place} has the merge tag ${quote(tag)}, which was not filled in.`,
    line: place === 'subject' ? undefined : line,
  }));
}

function checkText(html: string, text: string): Finding[] {
  if (text.trim()) return [];
  if (!html) return [warning('The message has no text part and no HTML.')];
  return [warning('There is no text part. Spam filters count that against HTML mail, and some readers see only text.')];
}

/** One-click unsubscribing takes two fields and an https URL (RFC 8058 §3.1). */
function checkUnsubscribe({ headers }: ParsedEmail): Check {
  const title = 'Unsubscribe headers';
  const [targets, post] = [headers.get('list-unsubscribe'), headers.get('list-unsubscribe-post')];
  const isBulk = headers.get('list-id') !== undefined || /^(?:bulk|list)$/i.test(headers.get('precedence') ?? '');
  if (targets === undefined && post === undefined && !isBulk) {
    const note = 'There is no List-Unsubscribe. A receipt or a password reset needs none, but a newsletter does.';
    return { title, level: 'note', notes: [note] };
  }
  const problems = [
    targets === undefined &&
      'This is list mail without List-Unsubscribe, which Gmail and Yahoo demand of bulk senders.',
    targets !== undefined && !/<https:\/\//i.test(targets) && 'List-Unsubscribe needs an https URL in angle brackets.',
    post !== 'List-Unsubscribe=One-Click' && 'One-click needs "List-Unsubscribe-Post: List-Unsubscribe=One-Click".',
  ];
  const findings = problems.filter((problem) => problem !== false).map(warning);
  return toCheck(title, findings, 'List-Unsubscribe and List-Unsubscribe-Post offer one-click unsubscribing.');
}
