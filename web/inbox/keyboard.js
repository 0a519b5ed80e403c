// The page's keys. The tabs and the dialogs handle their own.
import { byId } from './dom.js';

export function setUpKeyboard({ list, move, enter, close, remove, markUnread }) {
  const anywhere = {
    j: () => move(1),
    k: () => move(-1),
    u: markUnread,
    '/': () => byId('search').focus(),
    Delete: remove,
    Escape: close,
  };
  // In a message, these keys scroll it.
  const inList = {
    ArrowDown: () => move(1),
    ArrowUp: () => move(-1),
    PageDown: () => move(list.rowsInSight),
    PageUp: () => move(-list.rowsInSight),
    Home: () => move(-Infinity),
    End: () => move(Infinity),
    Backspace: remove,
    Enter: enter,
  };
  const inSearch = { ArrowDown: () => list.focus(), Enter: () => list.focus() };

  document.addEventListener('keydown', (event) => {
    const { target, key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing || target.closest('dialog')) return;
    const isInList = target === byId('list') || target === document.body;
    const action = target === byId('search') ? inSearch[key] : (anywhere[key] ?? (isInList ? inList[key] : undefined));
    if (!action) return;
    event.preventDefault();
    action();
  });
}
