// The primary runs this script for each further worker of `worker_threads`.
import { catchReloadSignals, onReloadSignal } from '../shared/daemon/reload-signal.js';
import { keepHeapTight } from '../shared/heap.js';
import { DRAIN_MS } from './workers/pool.js';
import { Worker } from './workers/worker.js';

keepHeapTight();
const worker = new Worker();
catchReloadSignals();
onReloadSignal(() => worker.reopenLogs());
// systemd and a terminal send these signals to every process of the agent.
for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => worker.stop(DRAIN_MS));
process.on('uncaughtExceptionMonitor', (error) => worker.crashed(error));
// When the primary is killed, the ports and the spool must soon be free for its successor.
process.on('disconnect', () => worker.stop(0));
if (!process.connected) worker.stop(0);
