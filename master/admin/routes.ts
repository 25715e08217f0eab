import { sendMetrics } from '../../shared/metrics.js';
import { resetRoute, topupRoute, undoRoute } from './changes/adjust.js';
import { auditRoute } from './changes/audit.js';
import { backupRoute } from './cluster/backup.js';
import { retireRoute } from './cluster/retire.js';
import { rulesRoute } from './cluster/rules.js';
import {
  agentsRoute,
  healthRoute,
  reloadRoute,
  replicasRoute,
  statusRoute,
  trafficRoute,
} from './cluster/status.js';
import { explainRoute, unitRoute, userRoute } from './counters/explain.js';
import { searchRoute, topRoute } from './counters/search.js';
import { shadowRoute } from './counters/shadow.js';
import { usageRoute } from './counters/usage.js';
import { historyCsvRoute, historyRoute } from './history/history.js';
import type { Route } from './http/route.js';

const metricsRoute: Route = {
  method: 'GET',
  path: '/metrics',
  handle: ({ response }, { metrics }) => sendMetrics(response, metrics),
};

/** A test holds docs/openapi.json to these. */
export const ROUTES: readonly Route[] = [
  healthRoute,
  metricsRoute,
  statusRoute,
  agentsRoute,
  replicasRoute,
  trafficRoute,
  usageRoute,
  userRoute,
  unitRoute,
  searchRoute,
  topRoute,
  explainRoute,
  rulesRoute,
  shadowRoute,
  historyRoute,
  historyCsvRoute,
  auditRoute,
  backupRoute,
  topupRoute,
  resetRoute,
  undoRoute,
  retireRoute,
  reloadRoute,
];
