// The buttons for failNext, and the bar that says which failures are still to come.
import { call } from './api.js';
import { byId, element } from './dom.js';

const CHOICES = [
  {
    title: 'Unknown user',
    hint: 'A recipient is refused for good.',
    failure: { at: 'rcpt', how: { code: 550, text: '5.1.1 No such user' } },
  },
  {
    title: 'Try again later',
    hint: 'The message is refused for now, and is not kept.',
    failure: { at: 'data', how: { code: 451, text: '4.3.0 Temporary failure, try again later' } },
  },
  {
    title: 'Connection lost after the last byte',
    hint: 'The message arrives, but the sender never hears so.',
    failure: { at: 'stored', how: 'drop' },
  },
  {
    title: 'Refused as spam',
    hint: 'The content is refused for good.',
    failure: { at: 'data', how: { code: 554, text: '5.7.1 Message refused as spam' } },
  },
  {
    title: 'Wrong password',
    hint: 'The next login is refused.',
    failure: { at: 'auth', how: { code: 535, text: '5.7.8 Wrong login' } },
  },
  {
    title: 'No answer',
    hint: 'The server is silent until the sender gives up.',
    failure: { at: 'mail', how: 'hang' },
  },
];

const mannerOf = ({ how }) => String(how.code ?? how);

export function setUpFailures() {
  const dialog = byId('failures');
  const buttons = CHOICES.map(({ title, hint, failure }) => {
    const onclick = () => {
      dialog.close();
      return call('POST', 'failures', { ...failure, times: byId('fail-always').checked ? 'always' : 1 });
    };
    const words = element('span', {}, element('strong', {}, title), element('span', { className: 'hint' }, hint));
    return element('button', { onclick }, words, element('code', {}, mannerOf(failure)));
  });
  byId('failure-choices').append(...buttons);
  byId('open-failures').onclick = () => dialog.showModal();
  byId('close-failures').onclick = () => dialog.close();
  byId('cancel-failures').onclick = () => call('DELETE', 'failures');
}

export function showPlannedFailures(failures) {
  byId('planned').hidden = failures.length === 0;
  byId('planned-text').textContent = failures.length > 0 ? `Set to fail: ${failures.map(describe).join('; ')}` : '';
}

/** A test may have ordered a failure that no button offers. */
function describe(planned) {
  const { at, to, times } = planned;
  const choice = CHOICES.find(({ failure }) => failure.at === at && mannerOf(failure) === mannerOf(planned));
  const often = { always: 'every time', 1: 'once' }[times] ?? `${times} times`;
  return `${choice?.title ?? `${mannerOf(planned)} at ${at}`}${to ? ` for ${to}` : ''} (${often})`;
}
