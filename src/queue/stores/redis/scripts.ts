// A mailing's record is one hash, so it changes atomically and expires as a whole:
//   version, digest, stamp, content, keepMs, cancelled, secretCheck
//   #<status>   how many entries have the status
//   @<reader>   an entry: status|round|attempts|owner of the claim|error as JSON
//   =<reader>   the row of a reader who was tried and not sent to, which a retry needs once the job is gone
// A client repeats a command whose reply was lost, so running a script twice must do no more than running it once.
import type { Redis } from 'ioredis';

const PRELUDE = `
local record = KEYS[1]
local function read(field)
  local text = redis.call('HGET', record, field)
  if text then return string.match(text, '^(%a+)|(%d+)|(%d+)|([^|]*)|') end
end
local function isWaiting(status) return status == 'queued' or status == 'deferred' end
local function write(field, was, status, round, attempts, owner, failure)
  redis.call('HSET', record, field, table.concat({ status, round, attempts, owner, failure }, '|'))
  if was == status then return end
  redis.call('HINCRBY', record, '#' .. status, 1)
  if was then redis.call('HINCRBY', record, '#' .. was, -1) end
end
local function reviewExpiry()
  local values = redis.call('HMGET', record, 'keepMs', '#queued', '#deferred', '#sending')
  if (values[2] or 0) + (values[3] or 0) + (values[4] or 0) > 0 then redis.call('PERSIST', record)
  else redis.call('PEXPIRE', record, values[1]) end
end
`;

/** Stores a mailing unless it is there. Returns the version, digest and stamp that stand. */
const open = `${PRELUDE}
local version, digest, stamp, content, keepMs, secretCheck, kind = unpack(ARGV)
local before = redis.call('HMGET', record, 'version', 'digest', '#queued')
-- A newsletter that never had a reader, such as one whose template failed every row, gives up its id.
if kind == 'newsletter' and before[1] == version and before[2] ~= digest and not before[3] then
  redis.call('DEL', record)
end
if redis.call('EXISTS', record) == 0 then
  redis.call('HSET', record, 'version', version, 'digest', digest, 'stamp', stamp, 'content', content, 'keepMs', keepMs)
  -- Time to read the first rows of a slow list.
  redis.call('PEXPIRE', record, math.max(keepMs, 86400000))
end
if secretCheck ~= '' and redis.call('HGET', record, 'digest') == digest then
  redis.call('HSET', record, 'secretCheck', secretCheck)
end
return redis.call('HMGET', record, 'version', 'digest', 'stamp')`;

/** Enters readers. Returns for each whether it is newly queued, and the round of the job that it needs, or -1. */
const admit = `${PRELUDE}
if redis.call('HGET', record, 'digest') ~= ARGV[1] then return false end
local resend = { inDoubt = ARGV[2] == '1', failed = ARGV[3] == '1' }
local results, hasChanged = {}, false
for i = 4, #ARGV do
  local status, round = read(ARGV[i])
  local isNew = not status or resend[status]
  if isNew then
    round = status and round + 1 or 0
    write(ARGV[i], status, 'queued', round, 0, '', '')
    hasChanged = true
  end
  results[i - 3] = { isNew and 1 or 0, (isNew or isWaiting(status) or status == 'sending') and tonumber(round) or -1 }
end
if hasChanged then reviewExpiry() end
return results`;

/** Returns the status that is in the way, if any. */
const claim = `${PRELUDE}
local field, me = unpack(ARGV)
local status, round, attempts, owner = read(field)
if not status then return 'failed' end
if not isWaiting(status) and not (owner == me and (status == 'sending' or status == 'inDoubt')) then return status end
write(field, status, 'sending', round, attempts, me, '')
if status == 'inDoubt' then reviewExpiry() end
return false`;

/** Records an outcome, if `me` may. Returns 1 if it did. */
const settle = `${PRELUDE}
local field, me, outcome, newAttempts, failure, row = unpack(ARGV)
local status, round, attempts, owner = read(field)
if not status or status == 'sent' then return 0 end
local isMine = me ~= '' and owner == me
if outcome == 'abandoned' then
  -- The owner stays: if it is only slow, it still knows better.
  if status ~= 'sending' then return 0 end
  write(field, status, 'inDoubt', round, attempts, owner, failure)
elseif outcome == 'sent' or isMine or (isWaiting(status) and (me == '' or outcome == 'inDoubt')) then
  write(field, status, outcome, round, math.max(attempts, newAttempts), '', failure)
else
  return 0
end
local rowField = '=' .. string.sub(field, 2)
if outcome == 'sent' or outcome == 'suppressed' then redis.call('HDEL', record, rowField)
elseif row ~= '' then redis.call('HSET', record, rowField, row) end
-- Nothing sends a sent email again, so only its outcome needs keeping.
if field == '@' and outcome == 'sent' then redis.call('HDEL', record, 'content') end
reviewExpiry()
return 1`;

/** Begins the next round for a finished entry, if it is still as the caller saw it. Returns 1 if it did. */
const requeue = `${PRELUDE}
local field, seenStatus, seenRound = unpack(ARGV)
local status, round = read(field)
if status ~= seenStatus or round ~= seenRound then return 0 end
write(field, status, 'queued', round + 1, 0, '', '')
reviewExpiry()
return 1`;

/** Sets or clears the mark that makes workers fail what is left. */
const setCancelled = `
if redis.call('EXISTS', KEYS[1]) == 0 then return 0 end
redis.call('HSET', KEYS[1], 'cancelled', ARGV[1])
return 1`;

// The rate limit is a sorted set of tokens, each scored with the latest time at which its MAIL can have been written.
const CLOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.ceil(time[2] / 1000)
`;

/** Returns 0 with the token, or else the least time to wait. */
const takeToken = `${CLOCK}
local token, messages, perMs, leaseMs = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - perMs - 1)
if not redis.call('ZSCORE', KEYS[1], token) and redis.call('ZCARD', KEYS[1]) >= messages then
  local oldest = redis.call('ZRANGE', KEYS[1], 0, 0, 'WITHSCORES')[2]
  return math.min(oldest, now) + perMs + 1 - now
end
redis.call('ZADD', KEYS[1], now + leaseMs, token)
if redis.call('PTTL', KEYS[1]) < leaseMs + perMs then redis.call('PEXPIRE', KEYS[1], leaseMs + perMs) end
return 0`;

const spendToken = `${CLOCK}
return redis.call('ZADD', KEYS[1], 'XX', 'LT', now, ARGV[1])`;

const SCRIPTS = { open, admit, claim, settle, requeue, setCancelled, takeToken, spendToken };

type Argument = string | number;

export function runScript(client: Redis, name: keyof typeof SCRIPTS, key: string, args: Argument[]): Promise<unknown> {
  const command = `postwire_${name}`;
  if (!(command in client)) client.defineCommand(command, { numberOfKeys: 1, lua: SCRIPTS[name] });
  const commands = client as unknown as Record<string, (key: string, args: Argument[]) => Promise<unknown>>;
  return commands[command]!(key, args);
}
