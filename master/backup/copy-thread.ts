import { workerData } from 'node:worker_threads';
import { explainDatabaseError, openForReading } from '../../shared/sqlite.js';

const { from, to } = workerData as { from: string; to: string };
const db = openForReading(from);
try {
  // VACUUM reads in one transaction, while SQLite's backup API would restart at every write.
  db.prepare('VACUUM INTO ?').run(to);
} catch (error) {
  throw new Error(explainDatabaseError(error), { cause: error });
} finally {
  db.close();
}
