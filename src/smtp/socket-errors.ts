import { MailError, messageOf, systemCodeOf } from '../errors/mail-error.js';
import { phrase, term, type Wording } from '../errors/wording.js';
import { USE_STARTTLS } from './failures.js';
import type { ConnectionSettings } from './options.js';
import { serverNameOf } from './server-name.js';

export type Phase = 'dial' | 'tls' | 'open';

const TRUST_IT = phrase`If it is your own server, pass its certificate or its authority's ${term('tls.ca', 'as tls: { ca }')}.`;
const CLIENT_CERTIFICATE = term('tls.cert', 'tls: { cert, key }');
const NETWORK_FAULTS = /^E(CONNRESET|CONNABORTED|PIPE|TIMEDOUT|NETDOWN|NETUNREACH|HOSTUNREACH)$/;
/** With TLS 1.3, a server judges the client's certificate after the client thinks the handshake done. */
const CLIENT_CERTIFICATE_ALERT = /ALERT_(CERTIFICATE_|BAD_CERTIFICATE|UNKNOWN_CA)/;

/** Says what a socket's error, or its end without one, means to the user. `awaited` is the reply that never came. */
export function explainSocketError(
  cause: unknown,
  phase: Phase,
  settings: ConnectionSettings,
  awaited?: string,
): MailError {
  if (cause instanceof MailError) return cause;
  const server = serverNameOf(settings);
  const code = systemCodeOf(cause) ?? '';
  if (phase === 'dial') {
    const message = `Cannot connect to ${server}: ${dialProblem(code, cause, settings)}`;
    const diagnosis = { reason: code === 'ENOTFOUND' ? 'no-such-host' : undefined };
    return new MailError('CONNECTION_FAILED', message, { cause, retryable: !diagnosis.reason, diagnosis });
  }
  if (phase === 'tls' || CLIENT_CERTIFICATE_ALERT.test(code)) {
    const retryable = cause === undefined || NETWORK_FAULTS.test(code);
    const problem = retryable ? 'the server hung up during the handshake.' : tlsProblem(code, cause, settings);
    return new MailError('TLS_FAILED', phrase`TLS with ${server} failed: ${problem}`, { cause, retryable });
  }
  const message = `The connection to ${server} was lost${awaited ? ` before ${awaited}` : ''}${code ? ` (${code})` : ''}.`;
  return new MailError('CONNECTION_LOST', message, { cause, retryable: true });
}

function dialProblem(code: string, cause: unknown, { localAddress }: ConnectionSettings): string {
  if (code === 'ECONNREFUSED') return 'nothing listens there (ECONNREFUSED). Check host and port.';
  if (code === 'ENOTFOUND') return 'there is no such host (ENOTFOUND). Check the spelling of host.';
  if (localAddress && /^E(ADDRNOTAVAIL|INVAL|AFNOSUPPORT)$/.test(code))
    return `localAddress must be an address of this machine, in the same IP version as the server's (${code}).`;
  return cause === undefined ? 'the socket closed.' : `${messageOf(cause) || code}.`;
}

function tlsProblem(code: string, cause: unknown, { security }: ConnectionSettings): Wording {
  const said = messageOf(cause).trim();
  if (security === 'tls' && /wrong.version.number|packet.length.too.long/i.test(code + said)) {
    return phrase`this port does not start with TLS. Use ${USE_STARTTLS} (smtp:// in a URL), or port 465.`;
  }
  if (CLIENT_CERTIFICATE_ALERT.test(code))
    return phrase`the server wants a client certificate that it trusts (${code}). Pass ${CLIENT_CERTIFICATE}.`;
  // TLS 1.2 has one alert for both.
  if (code.endsWith('ALERT_HANDSHAKE_FAILURE'))
    return phrase`the server shares no cipher with us, or wants a client certificate as ${CLIENT_CERTIFICATE} (${code}).`;
  if (/SELF_SIGNED|UNABLE_TO_(VERIFY|GET_ISSUER)/.test(code))
    return phrase`its certificate is not trusted (${said}). ${TRUST_IT}`;
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
    return phrase`${said}. Use a name from the certificate as host, or as ${term('tls.servername', 'tls: { servername }')}.`;
  if (/^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(code)) return `${said}. Renew it, or check the clock of this machine.`;
  return phrase`${said}. Check ${term('tls', 'the tls option')}.`;
}
