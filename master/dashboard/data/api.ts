import type * as answers from '../../admin/answers.js';
import { session, signOut } from './session.js';

/** Longer than the server waits for its disk, so that its own explanation arrives first. */
const TIMEOUT_MS = 20_000;
/** The status waits for nothing, and is how a frozen server is noticed. */
const STATUS_TIMEOUT_MS = 5000;

/** What each GET route gives. */
export interface Answers {
  audit: answers.Page<answers.AuditEntry>;
  explain: answers.LiveExplanation;
  history: answers.Page<answers.HistoryRow>;
  rules: answers.RulesPage;
  search: answers.SearchResult;
  shadow: answers.ShadowPage;
  status: answers.Status;
  top: answers.TopList;
  traffic: answers.Traffic;
  unit: answers.UnitReport;
  user: answers.UserReport;
}

interface Posts {
  topup: [answers.TopupBody, answers.AdjustmentResult];
  reset: [answers.ResetBody, answers.AdjustmentResult];
  undo: [answers.UndoBody, answers.AdjustmentResult];
  reload: [object, { rules: number }];
}

export type Query = Readonly<Record<string, string | number | null | undefined>>;

/** The server read the request and would not do it. After any other error, it may have. */
export class Rejected extends Error {}

let serverAheadMs = 0;

/** The server's time to the second, since windows follow its clock and not the browser's. */
export function serverNowMs(): number {
  return Date.now() + serverAheadMs;
}

/** `?a=1&b=2`, without the values that are absent or empty. */
export function queryText(query: Query): string {
  const given = Object.entries(query).filter(([, value]) => (value ?? '') !== '');
  const text = new URLSearchParams(given.map(([name, value]) => [name, `${value}`])).toString();
  return text && `?${text}`;
}

export async function get<Route extends keyof Answers>(
  route: Route,
  query: Query = {},
): Promise<Answers[Route]> {
  return JSON.parse(await call(route + queryText(query), {})) as Answers[Route];
}

export async function post<Route extends keyof Posts>(
  route: Route,
  body: Posts[Route][0],
): Promise<Posts[Route][1]> {
  const text = await call(route, { method: 'POST', body: JSON.stringify(body) });
  return JSON.parse(text) as Posts[Route][1];
}

async function call(path: string, request: RequestInit): Promise<string> {
  const { token } = session.value;
  const headers = { Authorization: `Bearer ${token}`, 'Content-Type': 'application/json' };
  const signal = AbortSignal.timeout(path === 'status' ? STATUS_TIMEOUT_MS : TIMEOUT_MS);
  const unanswered = (): never => {
    throw new Error(`the server ${signal.aborted ? 'is not answering' : 'cannot be reached'}`);
  };
  // The address is relative, so that a proxy may serve all of this under a path.
  const response = await fetch(`api/${path}`, { ...request, headers, signal }).catch(unanswered);
  const text = await response.text().catch(unanswered);
  serverAheadMs = Date.parse(response.headers.get('Date') ?? '') - Date.now() || 0;
  if (response.ok) return text;
  if (response.status === 401 && token === session.value.token) signOut({ refused: true });
  const message = errorIn(text) ?? `the server answered with status ${response.status}`;
  throw response.status < 500 ? new Rejected(message) : new Error(message);
}

/** Undefined for a body that is not the API's, such as a proxy's error page. */
function errorIn(body: string): string | undefined {
  try {
    return (JSON.parse(body) as { error?: string }).error;
  } catch {
    return undefined;
  }
}
