import type { Route } from '../http/route.js';
import { addRoute, removeRoute, renameRoute, setRoute } from './edit.js';
import { PLAN_ROUTES } from './plans.js';
import { agentsRoute, historyRoute, listRoute, showRoute } from './read.js';
import { renewRoute, topupRoute } from './sales.js';
import { TOKEN_ROUTES } from './tokens.js';

export const ACCOUNT_ROUTES: readonly Route[] = [
  ...PLAN_ROUTES,
  listRoute,
  showRoute,
  historyRoute,
  agentsRoute,
  addRoute,
  setRoute,
  renewRoute,
  topupRoute,
  renameRoute,
  removeRoute,
  ...TOKEN_ROUTES,
];
