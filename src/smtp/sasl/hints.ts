import type { Reply } from '../../errors/mail-error.js';
import type { Auth } from './credentials.js';

const GMAIL_PASSWORD =
  'Gmail takes an app password (myaccount.google.com/apppasswords) or an accessToken, not the password of the account.';
const MICROSOFT_PASSWORD =
  'Microsoft 365 may have password login, or SMTP AUTH, turned off here. Use auth: { user, accessToken }, and have SMTP AUTH enabled for the mailbox.';
const MICROSOFT_SMTP_AUTH = 'Microsoft 365 needs SMTP AUTH enabled for the mailbox, even with a token.';
const MICROSOFT_TOKEN =
  'Microsoft 365 needs a token for https://outlook.office365.com/.default (not for Graph) with the permission SMTP.Send or SMTP.SendAsApp, and user must be a mailbox that it covers.';

/** What to do about a refused login. */
export function loginHint(reply: Reply, auth: Auth): string | undefined {
  if (reply.code < 500) return undefined;
  if (reply.code === 538 || reply.code === 530) return "The server wants TLS before a login: use security: 'starttls'.";
  if ('accessToken' in auth) return tokenHint(reply);
  return 'password' in auth ? passwordHint(reply, auth.password) : undefined;
}

function tokenHint({ enhancedCode }: Reply): string {
  if (enhancedCode === '5.7.139') return MICROSOFT_SMTP_AUTH;
  if (enhancedCode === '5.7.3') return MICROSOFT_TOKEN;
  return 'Check that the access token is fresh, is for this user, and has the scope for SMTP.';
}

function passwordHint({ code, enhancedCode, text }: Reply, password: string): string {
  if (password.endsWith('\n') || password.endsWith('\r'))
    return 'auth.password ends in a line break, as one read from a file does. Trim it.';
  if (enhancedCode === '5.7.139') return MICROSOFT_PASSWORD;
  if (enhancedCode === '5.7.3') return `Check auth.user and auth.password. ${MICROSOFT_PASSWORD}`;
  if (/application-specific password|BadCredentials|gsmtp/i.test(text)) return GMAIL_PASSWORD;
  if ([502, 504, 534].includes(code)) return 'Choose another mechanism with auth.method.';
  return 'Check auth.user and auth.password.';
}
