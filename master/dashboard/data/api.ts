import type * as answers from '../../admin/answers.js';
import { session, signOut } from './session.js';

/** This is longer than the server waits for its disk, so that its own error arrives first. */
const TIMEOUT_MS = 20_000;
/** The status route waits for nothing, so a short timeout there reveals a frozen server. */
const STATUS_TIMEOUT_MS = 5000;

/** In a route with `{name}`, that part of the path is the query's `name`. */
export interface Answers {
  accounts: answers.Page<answers.AccountAnswer>;
  'accounts/{name}': answers.AccountAnswer;
  'accounts/{name}/agents': answers.Page<answers.AgentUsage>;
  'accounts/{name}/history': answers.Page<answers.AccountHistoryRow>;
  addresses: answers.AddressReport;
  audit: answers.Page<answers.AuditEntry>;
  explain: answers.LiveExplanation;
  history: answers.Page<answers.HistoryRow>;
  plans: answers.Page<answers.PlanAnswer>;
  rules: answers.RulesPage;
  search: answers.SearchResult;
  shadow: answers.ShadowPage;
  status: answers.Status;
  top: answers.TopList;
  traffic: answers.Traffic;
  unit: answers.UnitReport;
  user: answers.UserReport;
  whoami: answers.Caller;
}

/** Every route that makes an entry in the audit answers with at least this. */
export interface ChangeResult {
  readonly entry: answers.AuditEntry;
  readonly repeated: boolean;
  readonly warnings?: readonly string[];
}

export type Query = Readonly<Record<string, string | number | null | undefined>>;

/** A rejected request has changed nothing. After any other error, it may have been done. */
export class Rejected extends Error {}

let serverAheadMs = 0;

/** Windows follow the server's clock, not the browser's. The result is exact to a second. */
export function serverNowMs(): number {
  return Date.now() + serverAheadMs;
}

/** Absent and empty values are left out, because the API rejects an empty field. */
export function queryText(query: Query): string {
  const given = Object.entries(query).filter(([, value]) => (value ?? '') !== '');
  const text = new URLSearchParams(given.map(([name, value]) => [name, `${value}`])).toString();
  return text && `?${text}`;
}

export function pathOf(route: string, { name, ...query }: Query): string {
  return route.replace('{name}', encodeURIComponent(name ?? '')) + queryText(query);
}

export function get<Route extends keyof Answers>(
  route: Route,
  query: Query = {},
): Promise<Answers[Route]> {
  return send('GET', pathOf(route, query));
}

export async function send<Answer = ChangeResult>(
  method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE',
  path: string,
  fields?: object,
): Promise<Answer> {
  const signal = AbortSignal.timeout(path === 'status' ? STATUS_TIMEOUT_MS : TIMEOUT_MS);
  const headers = { 'Content-Type': 'application/json' };
  const request = { method, headers, body: JSON.stringify(fields), signal };
  return JSON.parse(await call(path, request, (response) => response.text())) as Answer;
}

/** `read` takes the body of a successful answer, and should fail only if the connection does. */
export async function call<Body>(
  path: string,
  request: RequestInit & { headers?: Record<string, string> },
  read: (response: Response) => Promise<Body>,
): Promise<Body> {
  const { token } = session.value;
  const headers = { ...request.headers, Authorization: `Bearer ${token}` };
  const unanswered = (): never => {
    const problem = request.signal?.aborted ? 'is not answering' : 'cannot be reached';
    throw new Error(`the server ${problem}`);
  };
  // The address is relative, so that a proxy may serve all of this under a path.
  const response = await fetch(`api/${path}`, { ...request, headers }).catch(unanswered);
  serverAheadMs = Date.parse(response.headers.get('Date') ?? '') - Date.now() || 0;
  if (response.ok) return read(response).catch(unanswered);
  const text = await response.text().catch(unanswered);
  if (response.status === 401 && token === session.value.token) signOut({ refused: true });
  const message = errorIn(text) ?? `the server answered with status ${response.status}`;
  throw response.status < 500 ? new Rejected(message) : new Error(message);
}

/** The body may not be the API's JSON, as when a proxy sends its own error page. */
function errorIn(body: string): string | undefined {
  try {
    return (JSON.parse(body) as { error?: string }).error;
  } catch {
    return undefined;
  }
}

/** Every try of a change sends the same id, so that the server does it once. */
export function newRequestId(): string {
  // A page served over plain HTTP to another machine has no crypto.randomUUID.
  const words = crypto.getRandomValues(new Uint32Array(4));
  return Array.from(words, (word) => word.toString(16).padStart(8, '0')).join('');
}

export type ListRoute = 'accounts' | 'audit' | 'rules' | 'shadow';

/** A search of many accounts answers in short pages, and at most this many fill one on screen. */
const MAX_SHORT_PAGES = 50;

export async function getFullPage<Route extends ListRoute>(
  route: Route,
  query: Query & { limit: number },
): Promise<Answers[Route]> {
  let page = await get(route, query);
  for (let i = 1; i < MAX_SHORT_PAGES && page.next && page.items.length < query.limit; i++) {
    const limit = query.limit - page.items.length;
    const more = await get(route, { ...query, limit, cursor: page.next });
    page = { ...more, items: [...page.items, ...more.items] };
  }
  return page;
}
