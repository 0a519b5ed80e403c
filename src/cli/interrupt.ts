import { note } from './output/terminal.js';

/** npx passes on a Ctrl-C that the terminal has also sent to us, so one key press can arrive twice. */
const SAME_PRESS_MS = 500;

export const STOPPING =
  'Stopping when the server has answered.\nAnother Ctrl-C stops at once, and may leave a message in doubt.';

export interface Interrupts {
  /** The first Ctrl-C, SIGTERM or SIGHUP. */
  stop: AbortSignal;
  /** The second. A third ends the process. */
  force: AbortSignal;
}

/** From now on, Ctrl-C aborts signals in place of ending the process. `notice` is printed at the first. */
export function catchInterrupts(notice?: string): Interrupts {
  const [stop, force] = [new AbortController(), new AbortController()];
  let lastAt = -Infinity;
  const onSignal = (name: NodeJS.Signals): void => {
    if (performance.now() - lastAt < SAME_PRESS_MS) return;
    lastAt = performance.now();
    if (force.signal.aborted) process.removeAllListeners(name).kill(process.pid, name);
    else if (stop.signal.aborted) force.abort();
    else {
      if (notice) note(notice);
      stop.abort();
    }
  };
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(name, onSignal);
  return { stop: stop.signal, force: force.signal };
}
