import { resetRoute, topupRoute, undoRoute } from './adjust.js';
import { auditRoute } from './audit.js';
import { backupRoute } from './backup.js';
import { explainRoute, unitRoute, userRoute } from './explain.js';
import { searchRoute, topRoute } from './finding.js';
import { historyCsvRoute, historyRoute } from './history.js';
import { metricsRoute, trafficRoute } from './monitoring.js';
import { retireRoute } from './retire.js';
import type { Route } from './route.js';
import { rulesRoute } from './rules.js';
import { shadowRoute } from './shadow.js';
import { agentsRoute, healthRoute, reloadRoute, replicasRoute, statusRoute } from './status.js';
import { usageRoute } from './usage.js';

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
