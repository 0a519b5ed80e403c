// The `oauth` option: which grant it asks for, and at which endpoint.
import { createHash, createPrivateKey, KeyObject, X509Certificate } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { isUint8Array } from 'node:util/types';
import { phrase, term } from '../errors/wording.js';
import { type Input, Invalid, isRecord } from '../validation/input.js';

interface Endpoint {
  /** It must be https, unless it is on this machine. The `gmail` and `microsoft365` presets supply it. */
  tokenUrl?: string;
  /** The presets supply this too. */
  scope?: string;
}

interface Client {
  clientId: string;
  /** For `microsoft365`: the directory's id or domain. An app's own login needs it. */
  tenant?: string;
}

interface RefreshTokenGrant extends Client {
  clientSecret?: string;
  refreshToken: string;
  /** Called and awaited when the endpoint replaces the refresh token, as Microsoft does each time. Store it for the next start. */
  onRefreshToken?(token: string): unknown;
}

interface ClientSecretGrant extends Client {
  clientSecret: string;
}

interface CertificateGrant extends Client {
  /** PEM or DER. */
  certificate: string | Uint8Array;
  /** The certificate's RSA key, as PEM or a `KeyObject`. */
  privateKey: string | Uint8Array | KeyObject;
}

interface ServiceAccountGrant {
  /** The JSON key of a Google service account, as text or parsed. It acts as `auth.user`. */
  serviceAccount: object | string;
}

/**
 * How to get access tokens: with a user's refresh token, as an app with a secret or a certificate, or as a service account.
 *
 * @example
 * new Mailer({ provider: 'microsoft365', auth: { user, oauth: { tenant, clientId, clientSecret } } });
 */
export type OAuth = Endpoint & (RefreshTokenGrant | ClientSecretGrant | CertificateGrant | ServiceAccountGrant);

export type Grant =
  | ({ kind: 'refresh' } & RefreshTokenGrant)
  | { kind: 'secret'; clientId: string; clientSecret: string }
  | { kind: 'certificate'; clientId: string; thumbprint: string; privateKey: KeyObject }
  | { kind: 'serviceAccount'; clientId: string; user: string; keyId: string | undefined; privateKey: KeyObject };

/** The checked option. It holds secrets, so it lives only in private fields. */
export interface OAuthSettings {
  tokenUrl: string;
  scope: string | undefined;
  grant: Grant;
}

/** How token requests reach the endpoint. */
export interface Route {
  timeoutMs: number;
  /** Opens a stream to the endpoint through a proxy. */
  tunnel?: (target: { host: string; port: number; signal: AbortSignal }) => Promise<Duplex>;
  /** The proxy is on another machine, so even a request for a loopback address would cross the network. */
  leavesThisMachine?: boolean;
}

/** Who issues the tokens of a known provider. docs/providers.md gives the sources. */
export type Issuer = 'google' | 'microsoft';

const GOOGLE = { tokenUrl: 'https://oauth2.googleapis.com/token', scope: 'https://mail.google.com/' };
const MICROSOFT_SCOPES = {
  user: 'https://outlook.office.com/SMTP.Send offline_access',
  app: 'https://outlook.office365.com/.default',
};
/** These stand for whichever directory a user belongs to, and an app that logs in as itself has no user. */
const NO_ONE_TENANT = ['common', 'organizations', 'consumers'];

const FIELDS: Record<Grant['kind'], readonly string[]> = {
  refresh: ['refreshToken', 'clientId', 'clientSecret', 'tenant', 'onRefreshToken'],
  secret: ['clientSecret', 'clientId', 'tenant'],
  certificate: ['certificate', 'privateKey', 'clientId', 'tenant'],
  serviceAccount: ['serviceAccount'],
};
const GRANT_FIELDS = [...new Set(Object.values(FIELDS).flat())];
const SHAPE = {
  known: ['tokenUrl', 'scope', ...GRANT_FIELDS],
  foreign: {
    accessUrl: 'use "tokenUrl"',
    tenantId: 'use "tenant"',
    serviceClient: 'pass the whole JSON key as "serviceAccount"',
    client_email: 'pass the whole JSON key as "serviceAccount"',
    accessToken: 'leave it out: tokens are fetched as they are needed',
    user: 'it belongs beside "oauth"',
  },
};

export function issuerOfHost(host: string): Issuer | undefined {
  if (/\.(gmail|googlemail)\.com\.?$/i.test(host)) return 'google';
  return /\.(office365|outlook)\.com\.?$/i.test(host) ? 'microsoft' : undefined;
}

/** Reads the field `oauth` of `parent`. `user` is the mailbox that the tokens are for. */
export function readOAuth(parent: Input, user: string, issuer: Issuer | undefined): OAuthSettings | undefined {
  const input = parent.object('oauth', SHAPE);
  if (!input) return undefined;
  const kind = kindOf(input);
  if (!kind) return parent.report('oauth', 'needs a refreshToken, a clientSecret, a certificate or a serviceAccount');
  for (const name of GRANT_FIELDS.filter((field) => input.has(field) && !FIELDS[kind].includes(field)))
    input.report(name, `does not go with ${FIELDS[kind][0]}`);
  const scope = input.parseString('scope', readText);
  const givenUrl = input.parseString('tokenUrl', readTokenUrl);
  if (kind === 'serviceAccount') {
    const key = input.parse('serviceAccount', readServiceAccount);
    if (!key) return undefined;
    const { tokenUrl, ...account } = key;
    return { tokenUrl: givenUrl ?? tokenUrl, scope: scope ?? GOOGLE.scope, grant: { kind, user, ...account } };
  }
  const grant = readClientGrant(input, kind);
  const preset = readPreset(input, kind, issuer);
  const tokenUrl = givenUrl ?? preset?.tokenUrl;
  return grant && tokenUrl ? { tokenUrl, scope: scope ?? preset?.scope, grant } : undefined;
}

function kindOf(input: Input): Grant['kind'] | undefined {
  if (input.has('serviceAccount')) return 'serviceAccount';
  if (input.has('refreshToken')) return 'refresh';
  if (input.has('certificate') || input.has('privateKey')) return 'certificate';
  return input.has('clientSecret') ? 'secret' : undefined;
}

function readClientGrant(input: Input, kind: Exclude<Grant['kind'], 'serviceAccount'>): Grant | undefined {
  input.require('clientId');
  const [clientId = '', clientSecret] = ['clientId', 'clientSecret'].map((name) => input.parseString(name, readText));
  if (kind === 'secret') return { kind, clientId, clientSecret: clientSecret ?? '' };
  if (kind === 'refresh') {
    const refreshToken = input.parseString('refreshToken', readText) ?? '';
    return { kind, clientId, clientSecret, refreshToken, onRefreshToken: input.callback('onRefreshToken') };
  }
  input.require('certificate', 'privateKey');
  const certificate = input.parse('certificate', readCertificate);
  const privateKey = input.parse('privateKey', readRsaKey);
  if (!certificate || !privateKey) return undefined;
  if (!certificate.checkPrivateKey(privateKey)) return input.report('privateKey', 'is not the key of the certificate');
  // The header `x5t` is the SHA-1 hash of the certificate (RFC 7515 §4.1.7).
  return { kind, clientId, privateKey, thumbprint: createHash('sha1').update(certificate.raw).digest('base64url') };
}

/** The endpoint and the scope that the provider brings. It reports what is missing for an endpoint. */
function readPreset(input: Input, kind: Grant['kind'], issuer: Issuer | undefined): Required<Endpoint> | undefined {
  const tenant = input.parseString('tenant', (text) => {
    if (/^[a-z\d][a-z\d.-]*$/i.test(text.trim())) return text.trim();
    throw new Invalid("must be the directory's id, or a domain such as example.onmicrosoft.com");
  });
  const needsUrl = !input.has('tokenUrl');
  if (issuer === 'microsoft') {
    const isNamed = input.has('tenant') && !NO_ONE_TENANT.includes(tenant?.toLowerCase() ?? '');
    if (needsUrl && kind !== 'refresh' && !isNamed)
      input.report('tenant', "is required for an app's own login: give the id or the domain of your directory");
    const tokenUrl = `https://login.microsoftonline.com/${tenant ?? 'common'}/oauth2/v2.0/token`;
    return { tokenUrl, scope: MICROSOFT_SCOPES[kind === 'refresh' ? 'user' : 'app'] };
  }
  if (issuer === 'google') {
    if (needsUrl && kind !== 'refresh')
      input.report('refreshToken', 'is required for Gmail, unless you give a serviceAccount');
    return GOOGLE;
  }
  if (needsUrl) input.report('tokenUrl', "is required, except with the providers 'gmail' and 'microsoft365'");
  return undefined;
}

/** A value from a file or a command ends in a line break. */
function readText(text: string): string {
  if (text.trim() === '') throw new Invalid('must not be empty');
  return text.trim();
}

function readTokenUrl(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isLocal = url?.protocol === 'http:' && /^(localhost|127(\.\d+){3}|\[::1\])$/.test(url.hostname);
  if (!url || (url.protocol !== 'https:' && !isLocal))
    throw new Invalid('must be an https:// URL, since secrets are sent to it; http:// is only for loopback');
  if (url.username || url.password) throw new Invalid('must not hold a login; use clientId and clientSecret');
  return url.href;
}

/** Environment variables often hold a line break as `\n`. */
function pemOrBytes(value: unknown): string | Buffer {
  if (typeof value === 'string') return value.replace(/(?:\\r)?\\n/g, '\n');
  return isUint8Array(value) ? Buffer.from(value) : '';
}

function readCertificate(value: unknown): X509Certificate {
  try {
    return new X509Certificate(pemOrBytes(value));
  } catch {
    throw new Invalid('must be a certificate: the content of its PEM or DER file, not the path');
  }
}

function readRsaKey(value: unknown): KeyObject {
  let key: KeyObject;
  try {
    key = value instanceof KeyObject ? value : createPrivateKey(pemOrBytes(value));
  } catch {
    const unlock = term('dkim.passphrase', 'pass crypto.createPrivateKey({ key, passphrase })');
    throw new Invalid(phrase`must be a private key: the content of its PEM file. If it has a passphrase, ${unlock}`);
  }
  if (key.type !== 'private' || key.asymmetricKeyType !== 'rsa') throw new Invalid('must be a private RSA key');
  return key;
}

interface ServiceAccount {
  clientId: string;
  keyId: string | undefined;
  privateKey: KeyObject;
  tokenUrl: string;
}

function readServiceAccount(value: unknown): ServiceAccount {
  let key: unknown;
  try {
    key = typeof value === 'string' || isUint8Array(value) ? JSON.parse(Buffer.from(value).toString().trim()) : value;
  } catch {
    // The parser's message would quote the text, which may hold the key.
  }
  if (!isRecord(key) || typeof key.client_email !== 'string' || typeof key.private_key !== 'string')
    throw new Invalid("must be the content of a service account's JSON key, with client_email and private_key");
  const part = <T>(name: string, read: () => T): T => {
    try {
      return read();
    } catch (error) {
      throw new Invalid(phrase`its ${name} ${(error as Invalid).wording}`);
    }
  };
  const { client_email: clientId, private_key: pem, private_key_id: keyId, token_uri: url } = key;
  return {
    clientId,
    keyId: typeof keyId === 'string' ? keyId : undefined,
    privateKey: part('private_key', () => readRsaKey(pem)),
    tokenUrl: typeof url === 'string' ? part('token_uri', () => readTokenUrl(url)) : GOOGLE.tokenUrl,
  };
}
