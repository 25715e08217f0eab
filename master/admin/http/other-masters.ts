// Some answers need what other masters have in memory. Where the ledger is in SQLite there are no
// others, and each function here gives this server's own knowledge.
import { messageOf } from '../../../shared/failure.js';
import { formatEndpoint } from '../../../shared/net/address.js';
import { HttpError } from '../../../shared/net/http.js';
import { FIRST_PARTITION } from '../../../shared/partitions.js';
import type { CounterKey } from '../../../shared/uid.js';
import type { Traffic } from '../../monitoring/traffic.js';
import { mergeWorkers, workerStates, type WorkerState } from '../../monitoring/workers.js';
import type { KnownMaster } from '../../partitions/partition-owner.js';
import type { AddressList } from '../../shares/fleet-shares.js';
import { finishesInTime } from './disk.js';
import type { AdminContext } from './route.js';

/** A master that is frozen is given up sooner than this, and the dashboard waits longer. */
const ANSWER_WAIT_MS = 4000;

export interface HeldGrant {
  readonly agent: string;
  readonly linked: boolean;
  readonly bytes: number;
  readonly quarter: number;
}

/** Inputs and results are JSON, and a question may be asked twice. */
export const QUESTIONS = {
  workers: ({ server }: AdminContext): WorkerState[] => workerStates(server),
  traffic: ({ traffic }: AdminContext, seconds: number): Traffic => traffic.recent(seconds),
  grants: ({ server }: AdminContext, counters: readonly CounterKey[]): HeldGrant[][] =>
    counters.map((counter) =>
      Array.from(server.holders.holdingsOf(counter), ({ holder: { name }, bytes, quarter }) => ({
        agent: server.roster.agentOf(name),
        linked: server.agents.sessions.has(name),
        bytes,
        quarter,
      })),
    ),
  addresses: ({ server }: AdminContext, user: string): Promise<AddressList> =>
    new Promise((resolve) => server.agents.shares.listAddresses(user, resolve)),
  /** The result is true once the retirement is safely stored. */
  async retire({ server }: AdminContext, workers: readonly string[]): Promise<boolean> {
    const away = workers.filter((worker) => !server.agents.sessions.has(worker));
    const stored = away.map((one) => finishesInTime((done) => server.retire(one, done)));
    return !(await Promise.all(stored)).includes(false);
  },
  async reload(context: AdminContext): Promise<{ digest: string; rules: number }> {
    context.reopenLogs();
    const { rulesDigest, rules } = await context.reloader.reload();
    return { digest: rulesDigest, rules: rules.size };
  },
};

type Questions = typeof QUESTIONS;

/** An answer has either a result or an error. */
interface Answer<Name extends keyof Questions> {
  readonly address: string;
  readonly result?: Awaited<ReturnType<Questions[Name]>>;
  readonly error?: string;
}

export function answerOtherMasters(context: AdminContext): void {
  for (const [name, question] of Object.entries(QUESTIONS)) {
    context.server.partitions?.calls.handlers.set(name, (input, answer, fail) => {
      Promise.resolve(question(context, input)).then(answer, (error) => fail(messageOf(error)));
    });
  }
}

interface AskOptions {
  readonly waitMs?: number;
  readonly only?: (master: KnownMaster) => boolean;
}

export function askOthers<Name extends keyof Questions>(
  { server: { partitions } }: AdminContext,
  name: Name,
  input: Parameters<Questions[Name]>[1],
  { waitMs = ANSWER_WAIT_MS, only = () => true }: AskOptions = {},
): Promise<Answer<Name>[]> {
  const ask = (master: KnownMaster): Promise<Answer<Name>> =>
    new Promise((resolve) => {
      const address = formatEndpoint(master.address);
      if (!partitions!.ready)
        return resolve({ address, error: 'the database, which carries the call, is out of reach' });
      const deadline = setTimeout(resolve, waitMs, { address, error: 'it has not answered' });
      partitions!.calls.call(master.id, name, input, (outcome) => {
        clearTimeout(deadline);
        resolve({ address, ...outcome } as Answer<Name>);
      });
    });
  return Promise.all((partitions?.others ?? []).filter(only).map(ask));
}

export async function allWorkers(context: AdminContext): Promise<WorkerState[]> {
  const { server, store } = context;
  if (!('address' in store)) return workerStates(server);
  const answers = await askOthers(context, 'workers', undefined);
  return mergeWorkers([
    { address: formatEndpoint(store.address), workers: workerStates(server) },
    ...answers.flatMap(({ address, result }) => (result ? { address, workers: result } : [])),
  ]);
}

/** Each master counts its own seconds, so the sums may be up to a second apart. */
export async function allTraffic(context: AdminContext, seconds: number): Promise<Traffic> {
  const own = context.traffic.recent(seconds);
  const answers = await askOthers(context, 'traffic', seconds);
  const series = (direction: 'down' | 'up'): number[] =>
    own[direction].map((bytes, i) =>
      answers.reduce((total, { result }) => total + (result?.[direction][i] ?? 0), bytes),
    );
  return { until: own.until, down: series('down'), up: series('up') };
}

/** This gives the grants on each counter, which only its own master knows. */
export async function grantsOn(
  context: AdminContext,
  counters: readonly CounterKey[],
): Promise<HeldGrant[][]> {
  const keys = counters.map(({ unit, uid }) => ({ unit, uid }));
  const only = ({ partitions }: KnownMaster): boolean =>
    keys.some(({ unit, uid }) => partitions.hasCounter(unit, uid));
  const answers = await askOthers(context, 'grants', keys, { only });
  return QUESTIONS.grants(context, keys).map((own, i) => [
    ...own,
    ...answers.flatMap(({ result }) => result?.[i] ?? []),
  ]);
}

/** Only the master that shares out the zones can ask the agents for a user's addresses. */
export async function addressesOf(context: AdminContext, user: string): Promise<AddressList> {
  if (context.server.ledger.owned.has(FIRST_PARTITION)) return QUESTIONS.addresses(context, user);
  const only = ({ partitions }: KnownMaster): boolean => partitions.has(FIRST_PARTITION);
  const [answer] = await askOthers(context, 'addresses', user, { only });
  if (answer?.result) return answer.result;
  const cause = answer?.error ?? 'it is being replaced';
  throw new HttpError(503, `cannot ask the master that shares out the zones: ${cause}`);
}
