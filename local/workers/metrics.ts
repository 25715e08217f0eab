import { AggregatorRegistry, type Aggregator, type Registry } from 'prom-client';
import type { Metrics } from './calls.js';

/** Every other metric is the sum over the workers. `first` is the value of worker 1. */
const AGGREGATORS: Record<string, Aggregator> = {
  weir_process_start_time_seconds: 'min',
  // Worker 1 has more front ends than the others, so it is the first to be saturated.
  weir_event_loop_busy_seconds_total: 'first',
  weir_agent_ready: 'min',
  weir_agent_linked: 'min',
  weir_agent_master_lost: 'max',
  weir_agent_storage_failing: 'max',
};

/** This gives the metrics of an agent as a whole. Those of worker 1 must come first. */
export function mergeMetrics(workers: readonly Metrics[]): Registry {
  return AggregatorRegistry.aggregate(
    workers.map((metrics) =>
      metrics.map((metric) => ({ ...metric, aggregator: AGGREGATORS[metric.name] ?? 'sum' })),
    ),
  );
}

/** The counters of a worker that has ended are kept, so that the agent's counters never fall. */
export function addCounters(kept: Metrics, ended: Metrics): Metrics {
  const counters = ended.filter(({ type }) => String(type) === 'counter');
  return mergeMetrics([kept, counters]).getMetricsAsArray() as unknown as Metrics;
}
