import { pipeline } from 'node:stream/promises';
import { HttpError } from '../../../shared/net/http.js';
import { copyDatabase } from '../../backup/copy.js';
import { downloadHeaders, getRoute } from '../http/route.js';

/**
 * A report is acknowledged only once it is in the journal, so the copy has all such reports.
 * It also has every account's link and password hash, so only an admin may take it.
 */
export const backupRoute = getRoute(
  '/api/backup',
  {},
  async (_, { store }, { response }) => {
    if (!('path' in store)) {
      throw new HttpError(
        409,
        'this ledger is in PostgreSQL; back it up with pg_dump or pg_basebackup',
      );
    }
    const copy = await copyDatabase(store.path);
    try {
      response.writeHead(200, {
        ...downloadHeaders('application/vnd.sqlite3', 'weir.db'),
        'Content-Length': (await copy.stat()).size,
      });
      await pipeline(copy.createReadStream(), response);
    } finally {
      await copy.close();
    }
  },
  { role: 'admin' },
);
