// One contender of in-process.bench.ts. It runs a round for each message from its parent.
import { randomInt } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { RateLimiterMemory, RateLimiterUnion } from 'rate-limiter-flexible';
import { inPieces } from '../../../shared/collections.js';

export interface Job {
  users: number;
  durationMs: number;
  requestBytes: number;
  limitBytes: number;
  contender: keyof typeof CONTENDERS;
  /** Of Weir's agent. */
  configFile?: string;
}

export interface Result {
  requests: number;
  perSecond: number;
}

/** Decides and charges one request of each of these users, one after another. */
type Serve = (uids: readonly string[]) => Promise<void>;

/** Timers, the disk and the link get their turn this often, as they would in a server. */
const REQUESTS_A_TURN = 500;
const VISITS_A_USER = 10;

async function agentFor({ configFile }: Job) {
  // The built package, since tsx adds work to every closure of the sources that it compiles.
  const built = '../../../dist/local/library/index.js';
  const { startAgent }: typeof import('../../../local/library/index.js') = await import(built);
  return startAgent(configFile!);
}

/** One call a request, as the peer has it. */
async function consume(job: Job): Promise<Serve> {
  const agent = await agentFor(job);
  const down = job.requestBytes;
  return async (uids) => {
    for (let i = 0; i < uids.length; i++) {
      const outcome = await agent.consume({ uid: uids[i], dst: 'site.example', down });
      if (!outcome.ok) throw new Error(outcome.message);
    }
  };
}

/** What a stream needs, and the peer has no match for. */
async function transfer(job: Job): Promise<Serve> {
  const agent = await agentFor(job);
  const { requestBytes } = job;
  return async (uids) => {
    for (let i = 0; i < uids.length; i++) {
      const transfer = await agent.admit({ uid: uids[i], dst: 'site.example' });
      if (!transfer.ok) throw new Error(transfer.message);
      let left = requestBytes - transfer.spend('down', requestBytes);
      while (left > 0) left -= await transfer.take('down', left);
      transfer.finish();
    }
  };
}

/** Its timers can't run for more than 24 days, so that is its month. */
function windows({ limitBytes }: Job, keyPrefixes: string[]) {
  return [24 * 86_400, 86_400, 900].map(
    (duration, i) =>
      new RateLimiterMemory({ points: limitBytes, duration, keyPrefix: keyPrefixes[i] }),
  );
}

/** The way that rate-limiter-flexible offers for several windows. It needs a prefix for each. */
function union(job: Job): Serve {
  const limiter = new RateLimiterUnion(...windows(job, ['m', 'd', 'q']));
  return async (uids) => {
    for (let i = 0; i < uids.length; i++) await limiter.consume(uids[i], job.requestBytes);
  };
}

/** The fastest way to use it: no union, and no prefix. */
function bare(job: Job): Serve {
  const { requestBytes } = job;
  const [month, day, quarter] = windows(job, ['', '', '']);
  return async (uids) => {
    for (let i = 0; i < uids.length; i++) {
      await month.consume(uids[i], requestBytes);
      await day.consume(uids[i], requestBytes);
      await quarter.consume(uids[i], requestBytes);
    }
  };
}

const CONTENDERS = { consume, transfer, union, bare };
const job: Job = JSON.parse(process.argv[2]);
const uids = Array.from({ length: job.users }, (_, i) => `user${i}`);
const visits = Array.from({ length: VISITS_A_USER * job.users }, () => uids[randomInt(job.users)]);
const turns = [...inPieces(visits, REQUESTS_A_TURN)];
const serve = await CONTENDERS[job.contender](job);

// Every user is known before the first round, whose count includes these requests.
let uncounted = uids.length;
for (const some of inPieces(uids, REQUESTS_A_TURN)) {
  await Promise.all(some.map((uid) => serve([uid])));
}

async function round(): Promise<Result> {
  const startedMs = performance.now();
  let requests = 0;
  for (let turn = 0; performance.now() - startedMs < job.durationMs; turn++) {
    const some = turns[turn % turns.length];
    await serve(some);
    requests += some.length;
    await nextTurn();
  }
  const perSecond = requests / ((performance.now() - startedMs) / 1000);
  requests += uncounted;
  uncounted = 0;
  return { requests, perSecond };
}

process.on('message', async () => process.send!(await round()));
process.send!('ready');
process.on('disconnect', () => process.exit());
