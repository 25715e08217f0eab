// The supervisor runs this script for each worker of `worker_threads`.
import { catchReloadSignals, onReloadSignal } from '../shared/daemon/reload-signal.js';
import { keepHeapTight } from '../shared/heap.js';
import { DRAIN_MS } from './workers/pool.js';
import { Worker } from './workers/worker.js';

/** Without a supervisor, nobody else would end a worker whose start or stop hangs. */
const ORPHAN_MS = 15_000;

keepHeapTight();
const worker = new Worker(process, (status) => process.exit(status));
catchReloadSignals();
onReloadSignal(() => worker.reopenLogs());
// systemd and a terminal send these signals to every process of the agent.
for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => worker.stop(DRAIN_MS));
process.on('uncaughtExceptionMonitor', (error) => worker.crashed(error));
// When the supervisor is killed, the ports and the spool must soon be free for its successor.
const orphaned = (): void => {
  worker.stop(0);
  setTimeout(() => process.exit(1), ORPHAN_MS);
};
process.on('disconnect', orphaned);
if (!process.connected) orphaned();
