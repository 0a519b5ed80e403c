// The HTTP side of the inbox. It has no login, so what protects the mail from the other sites in the developer's
// browser is here: every request passes `#checkHost`, and every request to the API passes `checkSite`.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { type AddressInfo, isIP } from 'node:net';
import { MailError, type MailErrorCode, messageOf } from '../errors/mail-error.js';
import { quote } from '../errors/wording.js';
import { API_VERSION } from '../testing/remote-inbox.js';

const MAX_BODY_BYTES = 64 * 1024;
const LOOPBACK = /^(?:127\.\d+\.\d+\.\d+|::1)$/;
const STATUS_OF_CODE: Partial<Record<MailErrorCode, number>> = { TIMEOUT: 404, ABORTED: 409, CLOSED: 503 };

/** Unless a route says otherwise, its answer can do nothing in a browser and no other site can embed it. */
const DEFAULT_HEADERS = new Map([
  ['cache-control', 'no-store'],
  ['content-security-policy', "default-src 'none'; frame-ancestors 'none'; sandbox"],
  ['cross-origin-resource-policy', 'same-origin'],
  ['referrer-policy', 'no-referrer'],
  ['x-content-type-options', 'nosniff'],
  ['x-dns-prefetch-control', 'off'],
]);

export interface Exchange {
  /** What stood for each `*` of the route's path. */
  parameters: string[];
  query: URLSearchParams;
  body: unknown;
  response: ServerResponse;
}

/** Gives the JSON to answer with, or else answers by itself. */
export type Handler = (exchange: Exchange) => unknown;

/** The keys are like `GET /api/messages/*`. */
export type Routes = Record<string, Handler>;

/** A request that is refused with this HTTP status. */
export class Refusal extends MailError {
  readonly status: number;

  constructor(status: number, message: string) {
    super('INVALID_INPUT', message);
    this.status = status;
  }
}

export class WebServer {
  /** Whether it listens on an address that other machines can reach. */
  isExposed = false;
  readonly #routes: [RegExp, Handler][];
  readonly #hostNames: Set<string>;
  readonly #server = createServer((request, response) => {
    this.#answer(request, response).catch((error: unknown) => sendError(response, error));
  });

  constructor(routes: Routes, hostNames: readonly string[]) {
    const toPattern = (key: string): RegExp => new RegExp(`^${key.replaceAll('.', '\\.').replaceAll('*', '([^/]+)')}$`);
    this.#routes = Object.entries(routes).map(([key, handler]) => [toPattern(key), handler]);
    this.#hostNames = new Set(['localhost', ...hostNames.map((name) => name.toLowerCase())]);
  }

  async listen(port: number, host: string): Promise<number> {
    await once(this.#server.listen(port, host), 'listening');
    const bound = this.#server.address() as AddressInfo;
    this.isExposed = !LOOPBACK.test(bound.address);
    return bound.port;
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.#server.close(resolve));
    this.#server.closeAllConnections();
    await closed;
  }

  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    response.setHeaders(DEFAULT_HEADERS);
    this.#checkHost(request.headers.host ?? '');
    if (!request.url?.startsWith('/')) throw new Refusal(400, 'The inbox is not a proxy.');
    const { pathname, searchParams } = new URL(`http://inbox${request.url}`);
    if (pathname.startsWith('/api/')) checkSite(request);
    // Tools that wait for a server to start often ask with HEAD.
    const method = request.method === 'HEAD' ? 'GET' : request.method;
    for (const [pattern, handler] of this.#routes) {
      const parameters = pattern.exec(`${method} ${pathname}`)?.slice(1);
      if (!parameters) continue;
      const result = await handler({ parameters, query: searchParams, body: await readBody(request), response });
      if (!response.headersSent) sendJson(response, 200, result ?? {});
      return;
    }
    throw new Refusal(404, `The inbox has no route ${method} ${quote(pathname)}.`);
  }

  /**
   * A site can point its own name at this machine, and the browser then takes the inbox for a part of that site (DNS
   * rebinding). The Host header still has the site's name, so only names that are known to be ours are served.
   */
  #checkHost(host: string): void {
    const [, bracketed, plain] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d+)?$/.exec(host.toLowerCase()) ?? [];
    const name = bracketed ?? plain ?? '';
    if (this.#hostNames.has(name) || name.endsWith('.localhost')) return;
    if (isIP(name) && (this.isExposed || LOOPBACK.test(name))) return;
    throw new Refusal(403, `The inbox does not answer to the name ${quote(name)}. If it should, add --allow-host.`);
  }
}

/**
 * Refuses what a browser sends for another site, which includes another port of this machine and a message's own HTML.
 * Programs send none of these headers. Browsers send Sec-Fetch-Site only to loopback and https, but Origin with every
 * request that can change something or whose answer a script could read.
 */
function checkSite({ headers }: IncomingMessage): void {
  const site = headers['sec-fetch-site'] ?? 'none';
  const isOurs = (url: string | undefined): boolean =>
    url === undefined || (URL.canParse(url) && new URL(url).host === headers.host?.toLowerCase());
  if ((site === 'same-origin' || site === 'none') && isOurs(headers.origin) && isOurs(headers.referer)) return;
  throw new Refusal(403, 'The inbox takes no requests from other sites.');
}

async function readBody(request: IncomingMessage): Promise<unknown> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_BODY_BYTES) throw new Refusal(413, `A request may have at most ${MAX_BODY_BYTES} bytes.`);
    chunks.push(chunk);
  }
  // A form on another site cannot send this type.
  const type = request.headers['content-type'];
  if ((size > 0 || type !== undefined) && !/^application\/json\s*(?:;|$)/i.test(type ?? '')) {
    throw new Refusal(415, 'Send JSON, with Content-Type: application/json.');
  }
  try {
    return size === 0 ? {} : JSON.parse(Buffer.concat(chunks).toString());
  } catch (error) {
    throw new Refusal(400, `The request is not valid JSON: ${messageOf(error)}`);
  }
}

function sendJson(response: ServerResponse, status: number, value: unknown): void {
  const json = JSON.stringify(value);
  response.writeHead(status, { 'content-type': 'application/json; charset=utf-8' }).end(json);
}

function sendError(response: ServerResponse, error: unknown): void {
  if (response.headersSent) return void response.destroy();
  const code = error instanceof MailError ? error.code : undefined;
  const status = error instanceof Refusal ? error.status : code ? (STATUS_OF_CODE[code] ?? 400) : 500;
  // What is left of a body that was too long must not be waited for.
  if (status === 413) response.setHeader('connection', 'close');
  sendJson(response, status, { api: API_VERSION, error: { code: code ?? 'UNSUPPORTED', message: messageOf(error) } });
}
