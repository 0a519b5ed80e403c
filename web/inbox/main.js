// The inbox's page. This file holds its state, which is the summaries of all messages, the search and the selection,
// and joins the parts: message-list.js on the left, message-view.js on the right, failures.js and welcome.js.
import { call, follow } from './api.js';
import { byId } from './dom.js';
import { setUpFailures, showPlannedFailures } from './failures.js';
import { counted } from './format.js';
import { setUpKeyboard } from './keyboard.js';
import { MessageList } from './message-list.js';
import { MessageView } from './message-view.js';
import { fillWelcome } from './welcome.js';

const SEARCH_DELAY_MS = 120;
const narrowWindow = matchMedia('(max-width: 800px)');

/** Every message's summary by its id, oldest first. */
let summaries = new Map();
/** The ids that the search found, while there is one. */
let found;
let searchTimer;
let selectedId;
/** A narrow window has room for one pane, so there a message can be selected without being open. */
let isOpen = false;

const view = new MessageView();
const list = new MessageList({ onOpen: (id) => (narrowWindow.matches ? enter(id) : open(id)) });

function draw() {
  const all = [...summaries.values()].reverse();
  const listed = found ? all.filter(({ id }) => found.has(id)) : all;
  const unread = all.filter((summary) => summary.unread).length;
  const total = counted(all.length, 'message');
  byId('main').dataset.state = all.length === 0 ? 'empty' : isOpen ? 'message' : 'list';
  byId('count').textContent = found
    ? `${listed.length.toLocaleString('en-US')} of ${total}`
    : `${total}${unread > 0 ? `, ${unread.toLocaleString('en-US')} unread` : ''}`;
  byId('no-match').hidden = listed.length > 0;
  document.title = `${unread > 0 ? `(${unread}) ` : ''}postwire inbox`;
  list.show(listed, selectedId);
}

function select(id, opens) {
  [selectedId, isOpen] = [id, opens];
  history.replaceState(null, '', opens ? `#${id}` : location.pathname);
  if (!opens) view.hide();
  draw();
  list.reveal(id);
}

async function open(id) {
  select(id, true);
  const message = await call('GET', `messages/${id}`);
  if (id !== selectedId || !isOpen) return;
  view.show(message);
  if (summaries.get(id)?.unread) await call('PATCH', `messages/${id}`, { unread: false });
}

/** Opens a message, and moves the keyboard's focus into it. */
async function enter(id = list.neighbour(0)) {
  if (!id) return;
  await open(id);
  byId('subject').focus();
}

function close() {
  select(selectedId, false);
  list.focus();
}

/** Selects `id`, and opens it unless that would hide the list. */
async function goTo(id) {
  if (id && (isOpen || !narrowWindow.matches)) await open(id);
  else select(id, false);
}

async function remove() {
  const id = selectedId;
  if (!id) return;
  const successor = list.successor();
  summaries.delete(id);
  await Promise.all([call('DELETE', `messages/${id}`), goTo(successor)]);
}

async function markUnread() {
  if (!selectedId) return;
  close();
  await call('PATCH', `messages/${selectedId}`, { unread: true });
}

/** Searches at most once in each delay, however fast keys are pressed or mail arrives. */
function searchSoon() {
  searchTimer ??= setTimeout(async () => {
    searchTimer = undefined;
    const search = byId('search').value;
    const answer = search.trim() && (await call('GET', `messages?${new URLSearchParams({ search })}`));
    if (search !== byId('search').value) return;
    found = answer ? new Set(answer.messages.map(({ id }) => id)) : undefined;
    draw();
  }, SEARCH_DELAY_MS);
}

function onChanges({ saved = [], removed = [], failures }) {
  for (const summary of saved) summaries.set(summary.id, summary);
  for (const id of removed) summaries.delete(id);
  if (failures) showPlannedFailures(failures);
  if (found) searchSoon();
  if (selectedId && !summaries.has(selectedId)) select(undefined, false);
  else draw();
}

async function onSnapshot({ messages, failures }) {
  summaries = new Map(messages.reverse().map((summary) => [summary.id, summary]));
  showStatus('Live');
  byId('problem').hidden = true;
  onChanges({ failures });
  await Promise.all([openFromAddress(), call('GET', 'inbox').then(fillWelcome)]);
}

async function openFromAddress() {
  const id = location.hash.slice(1);
  if (summaries.has(id) && !(isOpen && id === selectedId)) await open(id);
}

function showStatus(status) {
  byId('status').textContent = status;
  byId('status').classList.toggle('offline', status !== 'Live');
}

/** Every action ends here if it fails. A message that has just been deleted elsewhere is no problem worth a notice. */
function showProblem(event) {
  if (event.reason.status === 404) return event.preventDefault();
  byId('problem').hidden = false;
  byId('problem-text').textContent = event.reason.message;
}

byId('search').oninput = () => {
  if (narrowWindow.matches && isOpen) select(selectedId, false);
  searchSoon();
};
byId('back').onclick = close;
byId('delete').onclick = remove;
byId('mark-unread').onclick = markUnread;
byId('clear').onclick = () => byId('confirm-clear').showModal();
byId('keep-all').onclick = () => byId('confirm-clear').close();
byId('delete-all').onclick = () => {
  byId('confirm-clear').close();
  return call('DELETE', 'messages');
};
byId('dismiss-problem').onclick = () => (byId('problem').hidden = true);
addEventListener('hashchange', openFromAddress);
addEventListener('unhandledrejection', showProblem);

setUpFailures();
setUpKeyboard({ list, move: (steps) => goTo(list.neighbour(steps)), enter, close, remove, markUnread });
follow({ onSnapshot, onChanges, onLost: () => showStatus('Offline') });
