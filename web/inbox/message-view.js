// The open message: its header, and the tabs that choose among the panels of panels.js.
import { byId, definitions, element, icon } from './dom.js';
import { formatMoment, formatSize } from './format.js';
import { PANELS } from './panels.js';

export class MessageView {
  #message;
  /** The tab that the reader chose last. It stays chosen from one message to the next. */
  #chosen = PANELS[0];
  #tabs = PANELS.map((panel) =>
    element('button', { id: `tab-${panel.name}`, role: 'tab', onclick: () => this.#choose(panel) }),
  );

  constructor() {
    byId('tabs').append(...this.#tabs);
    byId('tabs').addEventListener('keydown', (event) => this.#moveAmongTabs(event));
    for (const button of byId('widths').children) button.onclick = () => setWidth(button.dataset.width);
    setWidth('desktop');
  }

  show(message) {
    this.#message = message;
    byId('subject').textContent = message.subject || '(no subject)';
    byId('people').replaceChildren(...definitions(peopleOf(message)));
    byId('received').textContent = `${formatMoment(message.receivedAt)} · ${formatSize(message.size)}`;
    byId('eml').href = `api/messages/${message.id}/eml`;
    byId('attachments').replaceChildren(...message.attachments.map((file, index) => attachment(message, file, index)));
    for (const [index, { name, badge }] of PANELS.entries()) {
      const { count, level = '' } = badge?.(message) ?? {};
      this.#tabs[index].replaceChildren(
        name,
        count ? element('span', { className: `badge ${level}` }, `${count}`) : '',
      );
    }
    const canShow = (panel) => panel.isPresent?.(message) ?? true;
    this.#open(canShow(this.#chosen) ? this.#chosen : PANELS.find(canShow));
    byId('message').hidden = false;
  }

  hide() {
    byId('message').hidden = true;
    byId('panel').replaceChildren();
  }

  #choose(panel) {
    this.#chosen = panel;
    this.#open(panel);
  }

  #open(panel) {
    for (const [index, tab] of this.#tabs.entries()) {
      tab.ariaSelected = String(PANELS[index] === panel);
      tab.tabIndex = PANELS[index] === panel ? 0 : -1;
    }
    byId('widths').hidden = panel.name !== 'HTML' || !this.#message.html;
    byId('panel').setAttribute('aria-labelledby', `tab-${panel.name}`);
    byId('panel').replaceChildren(...panel.draw(this.#message).filter(Boolean));
    byId('panel').scrollTop = 0;
  }

  #moveAmongTabs(event) {
    const at = this.#tabs.indexOf(event.target);
    const index = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: -1 }[event.key];
    if (index === undefined) return;
    event.preventDefault();
    const tab = this.#tabs.at(index % this.#tabs.length);
    tab.focus();
    tab.click();
  }
}

function setWidth(width) {
  byId('panel').dataset.width = width;
  for (const button of byId('widths').children) button.ariaPressed = String(button.dataset.width === width);
}

function peopleOf({ from, to, cc = [], bcc = [], replyTo = [] }) {
  const fields = { From: [from], To: to, Cc: cc, Bcc: bcc, 'Reply to': replyTo };
  return Object.entries(fields)
    .map(([name, addresses]) => [name, addresses.join(', ')])
    .filter(([, value]) => value);
}

function attachment({ id }, { name, type, size }, index) {
  const link = element(
    'a',
    { className: 'button', href: `api/messages/${id}/attachments/${index}`, download: '', title: type },
    icon('clip'),
    element('bdi', {}, name),
    element('span', { className: 'hint' }, formatSize(size)),
  );
  return element('li', {}, link);
}
