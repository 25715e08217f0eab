import { randomUUID } from 'node:crypto';
import * as v from 'valibot';
import { messageOf } from '../../../shared/failure.js';
import { HttpError } from '../../../shared/net/http.js';
import { ANONYMOUS, canonicalUid } from '../../../shared/uid.js';
import { type WatchedContext, flushed } from '../front-end.js';
import { RunningTotals } from '../running-totals.js';
import { ServiceName, Text } from './decisions.js';

const Count = v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(0)), 0);
const Event = v.object({
  kind: v.string(),
  service: ServiceName,
  client: Text,
  stats: v.nullish(v.object({ totalConns: Count, inputBytes: Count, outputBytes: Count })),
  status: v.nullish(v.object({ state: Text })),
});

/**
 * The promise resolves once the events are counted and on disk. `instance` tells apart GOST
 * processes whose services have the same name.
 */
export async function observe(
  { gate, log, watch }: WatchedContext,
  instance: string,
  events: readonly unknown[],
): Promise<void> {
  const results = events.map((item) => v.safeParse(Event, item));
  const readable = results.flatMap((result) => (result.success ? [result.output] : []));
  const skipped = events.length - readable.length;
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
function isTraffic({ kind, stats }: v.InferOutput<typeof Event>): boolean {
  return kind === 'handler' && !!stats;
}
