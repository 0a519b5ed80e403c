import { Address } from '../address/address.js';
import { MailError, toMailError } from '../errors/mail-error.js';
import { escapeHtml } from '../template/escaping.js';
import { readSecrets, readToken, type Secret, signToken } from '../token/token.js';
import { readInput } from '../validation/input.js';

/** Who asked to leave which list, and from which issue of it. */
export interface UnsubscribeEvent {
  address: Address;
  /** The id comes without its label, as in `news.example.com`. */
  listId: string;
  newsletterId: string;
}

/** It never expires: a reader may come back to an old issue to leave. */
export function createUnsubscribeToken({ address, listId, newsletterId }: UnsubscribeEvent, secret: Secret): string {
  return signToken([address.address, listId, newsletterId], { kind: 'unsubscribe', secret });
}

function readUnsubscribeToken(token: unknown, secrets: readonly string[]): UnsubscribeEvent {
  const [address = '', listId = '', newsletterId = ''] = readToken(token, { kind: 'unsubscribe', secrets });
  return { address: Address.parse({ address }), listId, newsletterId };
}

export interface UnsubscribeHandlerOptions {
  /** The secret that newsletters are sent with, and earlier ones whose links should still work. */
  secrets: readonly string[];
  /** Records the wish, and is awaited. It may be called again for the same reader. */
  onUnsubscribe(event: UnsubscribeEvent): unknown;
}

const HEADERS = {
  'Content-Type': 'text/html; charset=utf-8',
  'Content-Security-Policy':
    "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'",
  // The URL holds the token.
  'Cache-Control': 'no-store',
  'Referrer-Policy': 'same-origin',
  'X-Robots-Tag': 'noindex',
};
const STYLE =
  ':root{color-scheme:light dark}body{font:18px/1.5 system-ui,sans-serif;max-width:30em;margin:15vh auto;padding:0 1em;' +
  'overflow-wrap:anywhere}button{font:inherit;padding:.6em 1.4em;border:0;border-radius:6px;background:#1d4ed8;color:#fff;cursor:pointer}';
const BUTTON =
  '<form method="post"><input type="hidden" name="List-Unsubscribe" value="One-Click"><button>Unsubscribe</button></form>';

/**
 * Serves the links of a newsletter that has an unsubscribe `secret`. A POST unsubscribes (RFC 8058). A GET only
 * shows a button, because link scanners follow links. If `onUnsubscribe` fails, so does the handler.
 *
 * @example
 * export const POST = unsubscribeHandler({ secrets: [secret], onUnsubscribe: ({ address }) => optOuts.add(address.key) });
 * export const GET = POST;
 */
export function unsubscribeHandler(options: UnsubscribeHandlerOptions): (request: Request) => Promise<Response> {
  const shape = { known: ['secrets', 'onUnsubscribe'], foreign: { secret: 'use "secrets", an array' } };
  const { secrets, onUnsubscribe } = readInput('INVALID_OPTIONS', 'options', options, shape, (input) => {
    input.require('onUnsubscribe');
    return {
      secrets: readSecrets(input),
      onUnsubscribe: input.callback<(event: UnsubscribeEvent) => unknown>('onUnsubscribe')!,
    };
  });

  return async (request) => {
    if (!URL.canParse(request?.url)) {
      throw new MailError(
        'INVALID_INPUT',
        'The unsubscribe handler takes a Fetch API Request. With node:http, make one with new Request(url, { method }).',
      );
    }
    if (!['GET', 'HEAD', 'POST'].includes(request.method)) {
      return new Response(null, { status: 405, headers: { Allow: 'GET, HEAD, POST' } });
    }
    const event = eventOf(request, secrets);
    if (!event) {
      return page(
        request,
        400,
        'This link does not work',
        '<p>It may have been cut short. Open it from the email again.</p>',
      );
    }
    const [who, list] = [event.address.address, event.listId].map(escapeHtml);
    if (request.method !== 'POST') {
      return page(request, 200, 'Unsubscribe?', `<p>Stop sending ${list} to <b>${who}</b>.</p>${BUTTON}`);
    }
    // The token is the whole authority, so the body is not read: no way of encoding it can keep a reader on the list.
    try {
      await onUnsubscribe(event);
    } catch (error) {
      throw toMailError(error, 'INVALID_INPUT', 'onUnsubscribe failed');
    }
    return page(request, 200, 'You are unsubscribed', `<p><b>${who}</b> will get no more mail from ${list}.</p>`);
  };
}

function eventOf({ url }: Request, secrets: readonly string[]): UnsubscribeEvent | undefined {
  try {
    return readUnsubscribeToken(new URL(url).searchParams.get('token'), secrets);
  } catch {
    return undefined;
  }
}

function page({ method }: Request, status: number, title: string, body: string): Response {
  const head = `<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>${title}</title><style>${STYLE}</style>`;
  const html = `<!doctype html><html lang="en"><head>${head}</head><body><h1>${title}</h1>${body}</body></html>`;
  return new Response(method === 'HEAD' ? null : html, { status, headers: HEADERS });
}
