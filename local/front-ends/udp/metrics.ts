import { Counter, Gauge, type Registry } from 'prom-client';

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
  const registers = [registry];
  const open = { name: 'weir_udp_sessions', help: 'UDP sessions that are open.' };
  const lost = { name: 'weir_udp_dropped_total', help: 'Datagrams that were dropped, by reason.' };
  const gauge =
    (registry.getSingleMetric(open.name) as Gauge | undefined) ??
    new Gauge({ ...open, labelNames: ['proxy', 'listen'], registers });
  const counter =
    (registry.getSingleMetric(lost.name) as Counter | undefined) ??
    new Counter({ ...lost, labelNames: ['proxy', 'listen', 'reason'], registers });
  const sessions = gauge.labels(proxy, listen);
  const dropped = DROP_REASONS.map(
    (reason) => [reason, counter.labels(proxy, listen, reason)] as const,
  );
  sessions.set(0);
  for (const [, count] of dropped) count.inc(0);
  return { sessions, dropped: Object.fromEntries(dropped) as UdpMetrics['dropped'] };
}
