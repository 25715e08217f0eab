import type * as answers from '../../admin/answers.js';
import { session, signOut } from './session.js';

/** This is longer than the server waits for its disk, so that its own error arrives first. */
const TIMEOUT_MS = 20_000;
/** The status route waits for nothing, so a short timeout there reveals a frozen server. */
const STATUS_TIMEOUT_MS = 5000;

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

export function get<Route extends keyof Answers>(
  route: Route,
  query: Query = {},
): Promise<Answers[Route]> {
  return call(route + queryText(query), {});
}

export function post<Route extends keyof Posts>(
  route: Route,
  body: Posts[Route][0],
): Promise<Posts[Route][1]> {
  return call(route, { method: 'POST', body: JSON.stringify(body) });
}

async function call<Answer>(path: string, request: RequestInit): Promise<Answer> {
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
  if (response.ok) return JSON.parse(text) as Answer;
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
