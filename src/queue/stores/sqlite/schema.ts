// The tables of an outbox. Outboxes outlive upgrades, so a change here needs a new version, a migration and a fixture.
import type { Database } from './driver.js';
import { newerSchema, notAnOutbox, unusable } from './errors.js';

const SCHEMA_VERSION = 1;
/** The letters "PWOB", which mark the file as an outbox. */
const APPLICATION_ID = 0x50_57_4f_42;

// Times are milliseconds since 1970.
const TABLES = `
-- One row for each email or newsletter, with the number of its entries that have each status.
CREATE TABLE mailings (
  number INTEGER PRIMARY KEY,
  queue TEXT NOT NULL,
  kind TEXT NOT NULL,
  id TEXT, -- It is null once the mailing has given up its id, and only waits to be removed.
  version INTEGER NOT NULL,
  digest TEXT NOT NULL,
  stamp TEXT NOT NULL,
  secretCheck TEXT,
  isCancelled INTEGER NOT NULL DEFAULT 0,
  keepMs INTEGER NOT NULL,
  expiresAt INTEGER, -- It is null while any entry is pending.
  queued INTEGER NOT NULL DEFAULT 0,
  deferred INTEGER NOT NULL DEFAULT 0,
  sending INTEGER NOT NULL DEFAULT 0,
  sent INTEGER NOT NULL DEFAULT 0,
  suppressed INTEGER NOT NULL DEFAULT 0,
  failed INTEGER NOT NULL DEFAULT 0,
  inDoubt INTEGER NOT NULL DEFAULT 0,
  UNIQUE (queue, kind, id)
) STRICT;
CREATE INDEX expiring ON mailings (expiresAt) WHERE expiresAt IS NOT NULL;

-- The content lies apart, because SQLite writes a whole row again when any of it changes.
CREATE TABLE contents (mailing INTEGER PRIMARY KEY, content TEXT NOT NULL) STRICT;

-- One row for each reader. It is the reader's job too, so nobody can be pending without a job.
CREATE TABLE entries (
  number INTEGER PRIMARY KEY,
  mailing INTEGER NOT NULL,
  reader TEXT NOT NULL,
  queue TEXT NOT NULL,
  kind TEXT NOT NULL,
  status TEXT NOT NULL,
  attempts INTEGER NOT NULL DEFAULT 0,
  owner TEXT, -- Whose claim it is.
  dueAt INTEGER, -- It is null once the entry is finished.
  worker TEXT, -- Who has the job in hand.
  error TEXT,
  fields TEXT, -- The reader's row of the list, for as long as it may be needed.
  UNIQUE (mailing, reader)
) STRICT;
CREATE INDEX due ON entries (queue, kind, dueAt) WHERE dueAt IS NOT NULL AND worker IS NULL;
CREATE INDEX held ON entries (worker) WHERE worker IS NOT NULL;

CREATE TABLE workers (id TEXT PRIMARY KEY, stalledAt INTEGER NOT NULL) STRICT, WITHOUT ROWID;

-- The shared rate limits. Triggers keep the count of each, since counting a day's tokens for every message is slow.
CREATE TABLE tokens (
  rateLimit TEXT, id TEXT, endsAt INTEGER NOT NULL, PRIMARY KEY (rateLimit, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX ending ON tokens (rateLimit, endsAt);
CREATE TABLE rateLimits (name TEXT PRIMARY KEY, taken INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE TRIGGER tokenTaken AFTER INSERT ON tokens BEGIN
  INSERT INTO rateLimits VALUES (new.rateLimit, 1) ON CONFLICT DO UPDATE SET taken = taken + 1;
END;
CREATE TRIGGER tokenEnded AFTER DELETE ON tokens BEGIN
  UPDATE rateLimits SET taken = taken - 1 WHERE name = old.rateLimit;
END;

PRAGMA application_id = ${APPLICATION_ID};
PRAGMA user_version = ${SCHEMA_VERSION};`;

/** Makes an outbox of an empty file. It writes to no other file, and may be repeated after it has met a lock. */
export function prepareSchema(db: Database, path: string): void {
  const isNew = isBlank(db, path);
  // This lets the file shrink again. It can only be chosen before the first page is written.
  if (isNew) db.exec('PRAGMA auto_vacuum = INCREMENTAL');
  db.exec('PRAGMA journal_mode = WAL');
  if (db.get<{ journal_mode: string }>('SELECT * FROM pragma_journal_mode')!.journal_mode !== 'wal') {
    throw unusable(path, 'its file system does not let processes share it. Keep it on a local disk.');
  }
  if (!isNew) return;
  db.exec('BEGIN IMMEDIATE');
  // Another process may have been quicker.
  if (isBlank(db, path)) db.exec(TABLES);
  db.exec('COMMIT');
}

/** A newer postwire may upgrade the file while this one has it open. */
export function checkSchemaVersion(db: Database, path: string): void {
  const version = db.get<{ user_version: number }>('PRAGMA user_version')!.user_version;
  if (version > SCHEMA_VERSION) throw newerSchema(path, version);
}

/** Throws unless the file is blank or an outbox that we can read. */
function isBlank(db: Database, path: string): boolean {
  const { application, version, tables } = db.get<{ application: number; version: number; tables: number }>(
    `SELECT application_id AS application, user_version AS version, (SELECT count(*) FROM sqlite_master) AS tables
     FROM pragma_application_id, pragma_user_version`,
  )!;
  if (application === 0 && version === 0 && tables === 0) return true;
  if (application !== APPLICATION_ID) throw notAnOutbox(path);
  checkSchemaVersion(db, path);
  return false;
}
