import type { Asker } from '../../monitoring/usage-watch.js';
import { caddyLine } from '../caddy/log-line.js';
import { nginxLine } from '../nginx/log-line.js';
import { squidLine } from '../squid/log-line.js';
import type { LineFormat } from './line-format.js';

/** `access_log FILE` names no format: each line is offered to these in turn. */
export const LINE_FORMATS: readonly (readonly [Asker, LineFormat])[] = [
  ['nginx', nginxLine],
  ['squid', squidLine],
  ['caddy', caddyLine],
];
