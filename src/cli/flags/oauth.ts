// The settings for getting OAuth 2 tokens, from a JSON file or from variables. No flag takes a secret itself.
import { randomUUID } from 'node:crypto';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { type Command, Option } from 'commander';
import type { OAuth } from '../../oauth/options.js';
import { isRecord, withoutUndefined } from '../../validation/input.js';
import { usageError } from '../command.js';
import { isStandardInput } from '../files.js';
import { fromEnvironment, readKeyFile } from '../secrets.js';
import { note } from '../terminal.js';

export interface OAuthFlags {
  oauthFile?: string;
}

const FIELDS = 'clientId clientSecret refreshToken tenant certificate privateKey serviceAccount tokenUrl scope'.split(
  ' ',
);

/** `prefix` starts the names of the variables, as in SMTP_OAUTH_CLIENT_ID. */
export function declareOAuthFlags(command: Command, prefix = 'SMTP'): Command {
  const description = `JSON settings for getting OAuth 2 tokens (default: ${prefix}_OAUTH_CLIENT_ID and so on)`;
  return command.addOption(
    new Option('--oauth-file <file>', description).conflicts(['passwordFile', 'accessTokenFile']),
  );
}

/** The file replaces the variables as a whole, so that a secret in them never goes to the file's endpoint. The library checks the values. */
export async function readOAuthFlags({ oauthFile }: OAuthFlags, prefix = 'SMTP'): Promise<OAuth | undefined> {
  const given = oauthFile === undefined ? fromVariables(prefix) : await readOAuthFile(oauthFile);
  if (given?.refreshToken === undefined) return given as OAuth | undefined;
  const isFile = oauthFile !== undefined && !isStandardInput(oauthFile) && (await stat(oauthFile)).isFile();
  let hasWarned = false;
  const onRefreshToken = async (refreshToken: string): Promise<void> => {
    if (isFile) return replaceFile(oauthFile, `${JSON.stringify({ ...given, refreshToken }, undefined, 2)}\n`);
    if (!hasWarned)
      note('The refresh token was replaced, and the old one will expire. With --oauth-file, the new one is saved.');
    hasWarned = true;
  };
  return { ...given, onRefreshToken } as OAuth;
}

function fromVariables(prefix: string): Record<string, unknown> | undefined {
  const variableOf = (field: string): string => `${prefix}_OAUTH_${field.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
  const given = withoutUndefined(
    Object.fromEntries(FIELDS.map((field) => [field, fromEnvironment(variableOf(field))])),
  );
  return Object.keys(given).length > 0 ? given : undefined;
}

async function readOAuthFile(path: string): Promise<Record<string, unknown>> {
  const text = (await readKeyFile(path, '--oauth-file')).toString();
  let given: unknown;
  try {
    given = JSON.parse(text);
  } catch {
    // The parser's message would quote the text, which holds secrets.
  }
  if (!isRecord(given))
    throw usageError(
      '--oauth-file must hold a JSON object, such as { "tenant": …, "clientId": …, "clientSecret": … }.',
    );
  // Google's key file can be given as it was downloaded.
  return given.private_key === undefined ? given : { serviceAccount: given };
}

/** A crash leaves the old file or the new one, and never half of either. */
async function replaceFile(given: string, text: string): Promise<void> {
  const path = await realpath(given);
  const draft = `${path}.${randomUUID()}.tmp`;
  const file = await open(draft, 'wx', (await stat(path)).mode & 0o777);
  try {
    await file
      .writeFile(text)
      .then(() => file.sync())
      .finally(() => file.close());
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
}
