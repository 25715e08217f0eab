import { Counter, Gauge, type Registry } from 'prom-client';
import { sharedMetric } from '../../../shared/metrics.js';

const DROP_REASONS = [
  'refused',
  'quota',
  'queue',
  'sessions',
  'size',
  'malformed',
  'source',
  'upstream',
] as const;

export type DropReason = (typeof DROP_REASONS)[number];

export interface UdpMetrics {
  readonly sessions: Gauge.Internal<string>;
  readonly dropped: Record<DropReason, Counter.Internal>;
}

export function udpMetrics(registry: Registry, proxy: string, listen: string): UdpMetrics {
  const gauge = sharedMetric(Gauge, registry, {
    name: 'weir_udp_sessions',
    help: 'UDP sessions that are open.',
    labelNames: ['proxy', 'listen'],
  });
  const counter = sharedMetric(Counter, registry, {
    name: 'weir_udp_dropped_total',
    help: 'Datagrams that were dropped, by reason.',
    labelNames: ['proxy', 'listen', 'reason'],
  });
  const sessions = gauge.labels(proxy, listen);
  const dropped = DROP_REASONS.map(
    (reason) => [reason, counter.labels(proxy, listen, reason)] as const,
  );
  sessions.set(0);
  for (const [, count] of dropped) count.inc(0);
  return { sessions, dropped: Object.fromEntries(dropped) as UdpMetrics['dropped'] };
}
