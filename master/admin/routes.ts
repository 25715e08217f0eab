import { sendMetrics } from '../../shared/metrics.js';
import { exportRoute } from './accounts/export.js';
import { importRoute } from './accounts/import/route.js';
import { invoiceCsvRoute, invoiceRoute } from './accounts/invoice.js';
import { ACCOUNT_ROUTES } from './accounts/routes.js';
import { resetRoute, topupRoute, undoRoute } from './changes/adjust.js';
import { auditRoute } from './changes/audit.js';
import { backupRoute } from './cluster/backup.js';
import { retireRoute } from './cluster/retire.js';
import { rulesRoute } from './cluster/rules.js';
import { STATUS_ROUTES } from './cluster/status.js';
import { explainRoute, unitRoute, userRoute } from './verdicts/explain.js';
import { addressesRoute } from './counters/addresses.js';
import { searchRoute, topRoute } from './counters/search.js';
import { shadowRoute } from './counters/shadow.js';
import { usageRoute } from './counters/usage.js';
import { historyCsvRoute, historyRoute } from './history/history.js';
import { getRoute, type Route } from './http/route.js';

const metricsRoute: Route = {
  method: 'GET',
  path: '/metrics',
  handle: ({ response }, { metrics }) => sendMetrics(response, metrics),
};

/** A test checks that docs/openapi.json describes exactly these routes. */
export const ROUTES: readonly Route[] = [
  ...STATUS_ROUTES.map((route) => ({ ...route, needsNoUsage: true })),
  metricsRoute,
  getRoute('/api/whoami', {}, (_values, _context, { caller }) => caller),
  usageRoute,
  userRoute,
  addressesRoute,
  unitRoute,
  searchRoute,
  topRoute,
  explainRoute,
  rulesRoute,
  shadowRoute,
  historyRoute,
  historyCsvRoute,
  invoiceRoute,
  invoiceCsvRoute,
  exportRoute,
  importRoute,
  auditRoute,
  backupRoute,
  topupRoute,
  resetRoute,
  undoRoute,
  retireRoute,
  ...ACCOUNT_ROUTES,
];
