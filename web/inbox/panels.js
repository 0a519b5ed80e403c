// The ways to look at a message. Each panel's `draw` gives its elements.
import { definitions, element, icon } from './dom.js';
import { counted } from './format.js';

const CLICKABLE_URL = /^(?:https?:\/\/|mailto:)/i;
const LEVEL_NAMES = { ok: 'Passed', note: 'Note', warning: 'Warning', error: 'Error' };

export const PANELS = [
  { name: 'HTML', draw: drawHtml, isPresent: ({ html }) => Boolean(html) },
  { name: 'Text', draw: drawText, isPresent: ({ text }) => Boolean(text) },
  { name: 'Headers', draw: drawHeaders },
  { name: 'Source', draw: ({ source }) => preformatted(source) },
  { name: 'Links', draw: drawLinks, badge: ({ links }) => ({ count: links.length }) },
  { name: 'Checks', draw: drawChecks, badge: countProblems },
];

function drawHtml({ id, html }) {
  if (!html) return [absent('This message has no HTML part.')];
  const query = new URLSearchParams();
  const stage = element('div', { className: 'stage' });
  // A new frame, unlike a new address for the old one, adds nothing to the browser's history.
  const load = () => {
    const frame = element('iframe', { title: 'The message as HTML', src: `api/messages/${id}/html?${query}` });
    frame.sandbox = 'allow-popups allow-popups-to-escape-sandbox';
    stage.replaceChildren(frame);
  };
  const offer = (text, label, parameter) => {
    const onclick = () => {
      query.set(parameter, '1');
      bar.parentElement.focus();
      bar.remove();
      load();
    };
    const bar = notice(text, element('button', { onclick }, label));
    return bar;
  };
  load();
  const held = `${counted(html.remotePictures, 'remote picture')} not loaded.`;
  return [
    html.remotePictures > 0 && offer(held, 'Load pictures', 'remote'),
    html.isCut && offer('This HTML is very long, so only its start is shown.', 'Show all', 'whole'),
    stage,
  ];
}

function drawText({ text, links }) {
  if (!text) return [absent('This message has no text part.')];
  // The inbox has worked out where each link ends, so a run of text is a link only if it starts with one of those.
  const urls = links.map(({ url }) => url).filter((url) => CLICKABLE_URL.test(url));
  urls.sort((a, b) => b.length - a.length);
  const pieces = text.content.split(/(https?:\/\/[^\s<>"]+)/).flatMap((run, index) => {
    const url = index % 2 === 1 && urls.find((each) => run.startsWith(each));
    return url ? [link(url), run.slice(url.length)] : [run];
  });
  return preformatted({ content: pieces, isCut: text.isCut });
}

function drawHeaders({ envelope, bcc = [], headers }) {
  const transaction = [
    ['MAIL FROM', envelope.from || '<>'],
    ['RCPT TO', envelope.to.join(', ')],
  ];
  if (bcc.length > 0) transaction.push(['Bcc', bcc.join(', ')]);
  return [
    element('h3', {}, 'Envelope'),
    fields(transaction),
    element('h3', {}, 'Headers'),
    fields(headers.map(({ name, value }) => [name, value])),
  ];
}

function drawLinks({ links }) {
  if (links.length === 0) return [absent('This message has no links.')];
  const pairs = links.map(({ url, text }) => [text === url ? '' : text, CLICKABLE_URL.test(url) ? link(url) : url]);
  return [element('h3', {}, counted(links.length, 'link')), fields(pairs)];
}

function drawChecks({ checks }) {
  const items = checks.map(({ title, level, notes }) => {
    const paragraphs = notes.map((note) => element('p', {}, note));
    const words = element('div', {}, element('strong', {}, title), paragraphs);
    return element('li', { className: level }, icon(level, LEVEL_NAMES[level]), words);
  });
  return [element('ul', { className: 'checks' }, items)];
}

function countProblems({ checks }) {
  const levels = checks.map(({ level }) => level).filter((level) => level === 'warning' || level === 'error');
  return { count: levels.length, level: levels.includes('error') ? 'error' : 'warning' };
}

function preformatted({ content, isCut }) {
  return [isCut && notice('Only the start is shown. Download the .eml for all of it.'), element('pre', {}, content)];
}

function notice(text, button) {
  return element('div', { className: 'bar' }, icon('note'), element('span', {}, text), button);
}

function fields(pairs) {
  return element('dl', { className: 'fields' }, definitions(pairs));
}

function link(url) {
  return element('a', { href: url, target: '_blank', rel: 'noopener noreferrer' }, url);
}

function absent(text) {
  return element('p', { className: 'absent' }, text);
}
