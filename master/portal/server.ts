// The customers' port. A request's URL holds a secret, so nothing here logs one.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { isIP } from 'node:net';
import type { Logger } from 'pino';
import type { Account } from '../../shared/accounts/records.js';
import type { MasterConfig } from '../../shared/config/types.js';
import { ipv6Network, isLoopback, unmapAddress } from '../../shared/net/address.js';
import { closeAtOnce, HttpError, sendJson } from '../../shared/net/http.js';
import { listen } from '../../shared/net/listen.js';
import { pathOf } from '../../shared/net/routing.js';
import type { Server } from '../server.js';
import type { AddressList } from '../shares/fleet-shares.js';
import { accountOfLink } from './link.js';
import { CONTENT_SECURITY_POLICY, errorPage, statementPage } from './page.js';
import { RecentCounts } from './recent-counts.js';
import { addressUses, statementOf, type Statement } from './statement.js';

const MINUTE_MS = 60_000;
export const MAX_GUESSES_A_MINUTE = 10;
export const MAX_VIEWS_A_MINUTE = 120;
/** A link that was opened within this time still works for an address that is guessing. */
const KNOWN_LINK_MS = 7 * 24 * 60 * MINUTE_MS;
/** Each list of addresses costs a message to every agent, so this bounds them for all customers. */
export const MAX_ADDRESS_LISTS_A_SECOND = 20;
const MAX_CONNECTIONS = 1024;
const TIMEOUT_MS = 10_000;
const IPV6_CLIENT_BITS = 64;

const HEADERS = new Map([
  ['Cache-Control', 'no-store'],
  ['Content-Security-Policy', CONTENT_SECURITY_POLICY],
  ['Referrer-Policy', 'no-referrer'],
  ['Vary', 'Accept'],
  ['X-Content-Type-Options', 'nosniff'],
  ['X-Robots-Tag', 'noindex'],
]);

interface PortalContext {
  readonly config: MasterConfig;
  readonly server: Server;
  readonly log: Logger;
  readonly addressesOf: (user: string) => Promise<AddressList>;
}

export async function servePortal(
  portal: NonNullable<MasterConfig['portal']>,
  { config, server: master, log, addressesOf }: PortalContext,
): Promise<{ close(): Promise<void> }> {
  const { ledger } = master;
  const publicUrl = new URL(portal.url);
  const prefix = publicUrl.pathname.replace(/\/$/, '');
  const hasProxy =
    publicUrl.protocol === 'https:' || Number(publicUrl.port || 80) !== portal.listen.port;
  const guesses = new RecentCounts(MINUTE_MS);
  const warnings = new RecentCounts(MINUTE_MS);
  const views = new RecentCounts(MINUTE_MS);
  const lists = new RecentCounts(1000);
  const known = new RecentCounts(KNOWN_LINK_MS);

  /** An address that has guessed too often gets the same answer for a right guess as for a wrong one. */
  function admit(request: IncomingMessage): Account {
    const path = pathOf(request);
    // A proxy in front may pass on the public URL's path, or take it off.
    const rest = path.startsWith(`${prefix}/`) ? path.slice(prefix.length) : path;
    const key = rest.replace(/^\/|(\.json|\/)$/g, '');
    const client = clientOf(request, hasProxy);
    const account = accountOfLink(ledger.accounts, key);
    if (guesses.of(client) >= MAX_GUESSES_A_MINUTE && !(account && known.of(key) > 0)) {
      throw new HttpError(429, 'Too many wrong links were tried. Please wait a minute.');
    }
    if (!account) {
      if (guesses.add(client) === MAX_GUESSES_A_MINUTE && warnings.add('guessing') === 1) {
        log.warn({ client }, "a client is guessing links to customers' pages");
      }
      throw new HttpError(404, 'This link is wrong, or has been replaced.');
    }
    known.add(key);
    if (views.add(account.id) > MAX_VIEWS_A_MINUTE) {
      throw new HttpError(429, 'This page was loaded too often. Please wait a minute.');
    }
    return account;
  }

  /** The rest of the page is still shown when the agents cannot be asked. */
  async function addressesInUse({ id }: Account): Promise<Statement['addresses']> {
    if (!master.policy.zones.some((zone) => zone.addresses)) return [];
    if (master.cluster.role !== 'master') return null;
    if (lists.add('all') > MAX_ADDRESS_LISTS_A_SECOND) return null;
    const list = await addressesOf(id).catch(() => undefined);
    return list ? addressUses(list.items) : null;
  }

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    if (request.method !== 'GET' && request.method !== 'HEAD') {
      response.setHeader('Allow', 'GET, HEAD');
      throw new HttpError(405, 'This page can only be read.');
    }
    if (!master.ready) throw new HttpError(503, 'The server is not ready. Please try again soon.');
    const account = admit(request);
    const addresses = await addressesInUse(account);
    const { statement, userinfo } = statementOf(ledger, account, config.count, addresses);
    response.setHeader('Subscription-Userinfo', userinfo);
    if (wantsJson(request)) sendJson(response, 200, statement);
    else sendHtml(response, 200, statementPage(statement));
  }

  const timeouts = { headersTimeout: TIMEOUT_MS, requestTimeout: TIMEOUT_MS };
  const options = { ...timeouts, connectionsCheckingInterval: TIMEOUT_MS / 10 };
  const server = createServer(options, (request, response) => {
    answer(request, response.setHeaders(HEADERS)).catch((error: unknown) => {
      if (!(error instanceof HttpError)) log.error({ err: error }, "a customer's page failed");
      const { status, message } =
        error instanceof HttpError ? error : new HttpError(500, 'This page cannot be shown now.');
      if (status === 429) response.setHeader('Retry-After', MINUTE_MS / 1000);
      if (wantsJson(request)) sendJson(response, status, { error: message });
      else sendHtml(response, status, errorPage(message));
    });
  });
  server.maxConnections = MAX_CONNECTIONS;
  server.timeout = TIMEOUT_MS;
  await listen(server, portal.listen, 'portal_port');
  return { close: () => closeAtOnce(server) };
}

/** Only a proxy on this machine may name the client, and the last address is the one that it added. */
function clientOf({ socket, headers }: IncomingMessage, hasProxy: boolean): string {
  const peer = unmapAddress(socket.remoteAddress ?? '');
  const named = String(headers['x-forwarded-for']).split(',').at(-1)!.trim();
  return ipv6Network(hasProxy && isLoopback(peer) && isIP(named) ? named : peer, IPV6_CLIENT_BITS);
}

function wantsJson(request: IncomingMessage): boolean {
  const { accept = '' } = request.headers;
  const asked = accept.includes('application/json') && !accept.includes('text/html');
  return asked || pathOf(request).endsWith('.json');
}

function sendHtml(response: ServerResponse, status: number, html: string): void {
  const length = Buffer.byteLength(html);
  response.writeHead(status, {
    'Content-Type': 'text/html; charset=utf-8',
    'Content-Length': length,
  });
  response.end(html);
}
