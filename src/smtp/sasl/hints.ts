import type { Reply } from '../../errors/mail-error.js';

const GMAIL_PASSWORD =
  'Gmail takes an app password (myaccount.google.com/apppasswords) or an accessToken, not the password of the account.';
const MICROSOFT_PASSWORD =
  'Microsoft 365 has turned password login, or SMTP AUTH, off here. Use auth: { user, accessToken }, and have SMTP AUTH enabled for the mailbox.';
const MICROSOFT_TOKEN =
  'Microsoft 365 needs a token for https://outlook.office365.com/.default (not for Graph) with the permission SMTP.Send or SMTP.SendAsApp, and user must be a mailbox that it covers.';

/** What to do about a refused login. */
export function loginHint({ code, enhancedCode, text }: Reply, usedToken: boolean): string | undefined {
  if (code < 500) return undefined;
  if (enhancedCode === '5.7.139') return MICROSOFT_PASSWORD;
  if (enhancedCode === '5.7.3')
    return usedToken ? MICROSOFT_TOKEN : `Check user and password. ${MICROSOFT_PASSWORD.replace('has', 'may have')}`;
  if (usedToken) return 'Check that the access token is fresh, is for this user, and has the scope for SMTP.';
  if (/application-specific password|BadCredentials|gsmtp/i.test(text)) return GMAIL_PASSWORD;
  if (code === 538 || code === 530) return "The server wants TLS before a login: use security: 'starttls'.";
  return code === 535 ? 'Check auth.user and auth.password.' : 'Choose another mechanism with auth.method.';
}
