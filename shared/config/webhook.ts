import { DAY_MS } from '../calendar.js';
import { Failure } from '../failure.js';
import { parseInteger, parseTimeMs } from '../text/values.js';
import { shown } from '../text/words.js';
import type { ConfigFile } from './directives.js';
import type { WebhookConfig } from './types.js';
import { parseList, parsePath, parseWebUrl } from './values.js';

const DEFAULT_THRESHOLDS: readonly number[] = [80, 100];
const DEFAULT_EXPIRY_NOTICE_MS = 3 * DAY_MS;
const MAX_EXPIRY_NOTICE_DAYS = 366;
const MAX_LIST_ITEMS = 10;

export const WEBHOOK_DIRECTIVES = {
  webhook: {
    values: { URL: parseWebUrl },
    options: {
      secret_file: parsePath,
      thresholds: (text: string) => parseRisingList(text, parsePercent),
      expiry_notice: (text: string) =>
        text.toLowerCase() === 'off' ? [] : parseRisingList(text, parseNoticeMs).reverse(),
    },
    about: 'Where [events](monitoring.md#webhooks) are posted.',
  },
};

export function readWebhook(
  file: ConfigFile<typeof WEBHOOK_DIRECTIVES>,
): WebhookConfig | undefined {
  const [webhook] = file.all('webhook');
  return (
    webhook && {
      url: webhook.values.URL,
      secretFile: file.resolve(webhook.options.secret_file),
      thresholds: webhook.options.thresholds ?? DEFAULT_THRESHOLDS,
      expiryNoticesMs: webhook.options.expiry_notice ?? [DEFAULT_EXPIRY_NOTICE_MS],
    }
  );
}

function parseRisingList(text: string, parseItem: (text: string) => number): number[] {
  const items = [...new Set(parseList(text, parseItem))].sort((a, b) => a - b);
  if (items.length <= MAX_LIST_ITEMS) return items;
  throw new Failure(`this list has more than ${MAX_LIST_ITEMS} items`);
}

function parsePercent(text: string): number {
  return parseInteger(text.replace(/%$/, ''), 'a percentage', 1, 100);
}

/** A bare number would mean seconds, as elsewhere, although days are surely meant. */
function parseNoticeMs(text: string): number {
  const ms = parseTimeMs(text);
  if (/\d$/.test(text)) throw new Failure(`${shown(text)} needs a unit, as in 3d or 12h`);
  if (ms > 0 && ms <= MAX_EXPIRY_NOTICE_DAYS * DAY_MS) return ms;
  throw new Failure(`expected a time above zero and at most ${MAX_EXPIRY_NOTICE_DAYS}d, or off`);
}
