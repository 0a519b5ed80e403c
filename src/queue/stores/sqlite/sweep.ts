// Removes the mailings whose `keepMs` is over, and gives their space back. It goes in small steps, each of which holds
// the write lock and the event loop for only a few milliseconds.
import type { Database } from './driver.js';

const MAILINGS_PER_STEP = 50;
const ENTRIES_PER_STEP = 500;
const PAGES_PER_STEP = 200;
/** This many free pages (1 MiB) stay in the file, since new mail will soon use them. */
const SPARE_PAGES = 256;

export function needsSweeping(db: Database): boolean {
  return db.get('SELECT 1 FROM mailings WHERE expiresAt <= ?', Date.now()) !== undefined || hasPagesToSpare(db);
}

export function sweepOneStep(db: Database): void {
  const sql = `SELECT number FROM mailings WHERE expiresAt <= ? ORDER BY expiresAt LIMIT ${MAILINGS_PER_STEP}`;
  const expired = db.all<{ number: number }>(sql, Date.now());
  let entriesLeft = ENTRIES_PER_STEP;
  for (const { number } of expired) {
    const removal = 'DELETE FROM entries WHERE number IN (SELECT number FROM entries WHERE mailing = ? LIMIT ?)';
    entriesLeft -= db.run(removal, number, entriesLeft);
    if (entriesLeft === 0) {
      // Half a record must not come back to life if the clock is set back.
      db.run('UPDATE mailings SET id = NULL, expiresAt = 0 WHERE number = ?', number);
      return;
    }
    db.run('DELETE FROM contents WHERE mailing = ?', number);
    db.run('DELETE FROM mailings WHERE number = ?', number);
  }
  if (expired.length === 0 && hasPagesToSpare(db)) db.exec(`PRAGMA incremental_vacuum(${PAGES_PER_STEP})`);
}

function hasPagesToSpare(db: Database): boolean {
  const sql = 'SELECT freelist_count AS free, auto_vacuum AS canShrink FROM pragma_freelist_count, pragma_auto_vacuum';
  const { free, canShrink } = db.get<{ free: number; canShrink: number }>(sql)!;
  return canShrink > 0 && free > SPARE_PAGES;
}
