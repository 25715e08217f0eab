import { once } from 'node:events';
import type { Worker } from 'node:worker_threads';
import { Failure } from '../../shared/failure.js';
import type { StorePlace } from '../postgres/open-reader.js';
import { startThread } from '../storage/thread.js';
import type { QUERIES, QueryName } from './queries.js';
import type { FromQueryThread, ToQueryThread } from './query-thread.js';

type Query<Name extends QueryName> = (typeof QUERIES)[Name];

const MAX_PENDING_QUERIES = 64;

/** Long reads run on a thread of their own, and see the tables as of the last rollup. */
export class QueryRunner {
  private readonly worker: Worker;
  private readonly pending: ((answer: FromQueryThread) => void)[] = [];

  constructor(place: StorePlace) {
    this.worker = startThread(new URL('./query-thread.js', import.meta.url), place);
    this.worker.on('message', (answer: FromQueryThread) => this.pending.shift()!(answer));
  }

  /** A query throws a Failure when too many are pending, or the database cannot be read. */
  async run<Name extends QueryName>(
    name: Name,
    input: Parameters<Query<Name>>[1],
  ): Promise<ReturnType<Query<Name>>> {
    if (this.pending.length >= MAX_PENDING_QUERIES) {
      throw new Failure(`${MAX_PENDING_QUERIES} queries are waiting already; try again shortly`);
    }
    this.worker.postMessage({ name, input } satisfies ToQueryThread);
    const answer = await new Promise<FromQueryThread>((resolve) => this.pending.push(resolve));
    if ('error' in answer) throw new Failure(`cannot read the database: ${answer.error}`);
    return answer.result as ReturnType<Query<Name>>;
  }

  async close(): Promise<void> {
    this.worker.postMessage('close' satisfies ToQueryThread);
    await once(this.worker, 'exit');
  }
}
