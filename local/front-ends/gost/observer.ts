import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import { messageOf } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { ANONYMOUS, canonicalUid } from '../../../shared/uid.js';
import type { WatchedContext } from '../front-end.js';
import { flushed } from '../gate-promises.js';
import { RunningTotals } from '../running-totals.js';
import { Event } from './messages.js';

/**
 * Counts a batch of events, and resolves once it is on disk. `instance` parts GOST processes that
 * have services of one name.
 */
export async function observe(
  { gate, log, watch }: WatchedContext,
  instance: string,
  events: readonly unknown[],
): Promise<void> {
  let skipped = 0;
  const readable = events.flatMap((item) => {
    const result = v.safeParse(Event, item);
    if (!result.success) skipped++;
    return result.success ? [result.output] : [];
  });
  if (readable.some(isTraffic)) {
    // GOST sends a refused batch again, and its totals keep growing meanwhile.
    if (!gate.ready) throw new HttpError(503, 'the agent has no rules yet; nothing was counted');
    if (gate.full)
      throw new HttpError(503, 'the agent can keep no more usage now; nothing was counted');
    watch.reported('gost');
  }
  if (skipped > 0) log.warn({ skipped }, "skipped events that are not in the shape of GOST's");

  for (const event of readable) {
    const { service, client, stats, status } = event;
    const source = `gost:${JSON.stringify([instance, service])}`;
    // A service is `running` once, when it is made. It is `ready` again after any fault.
    if (status?.state === 'running') gate.setCheckpoint(source, randomUUID());
    if (!stats || !isTraffic(event)) continue;
    // Bytes that got through under an over-long id still belong in totals.
    const owner = { uid: canonicalUid(client) ?? ANONYMOUS, dst: service };
    new RunningTotals(gate, source).count(client, owner, {
      down: stats.outputBytes,
      up: stats.inputBytes,
      events: stats.totalConns,
      life: gate.getCheckpoint(source),
    });
  }
  await flushed(gate).catch((error: unknown) => {
    throw new HttpError(503, `counted, but not yet on disk (${messageOf(error)})`);
  });
}

/** A service's own figures are the sum of its handler's, without the users. */
function isTraffic({ kind, stats }: Event): boolean {
  return kind === 'handler' && !!stats;
}
