import type { ServerResponse } from 'node:http';
import { Counter, Gauge, type Registry } from 'prom-client';

/** A metric has one value, or one for each value of its label. No label may name a user. */
type MetricValue = number | boolean | Readonly<Record<string, number | boolean>>;

export interface MetricSpec {
  /** A name starts with `weir_`. One that ends in `_total` is a counter, and any other a gauge. */
  readonly name: string;
  readonly help: string;
  readonly label?: string;
  read(): MetricValue;
}

interface MetricOptions extends Pick<MetricSpec, 'name' | 'help'> {
  readonly labelNames: readonly string[];
}

/** These metrics are read at each scrape, so that hot paths keep only plain numbers. */
export function expose(registry: Registry, specs: readonly MetricSpec[]): void {
  for (const spec of specs) {
    const { name, help, label } = spec;
    const collect = (): void => {
      metric.reset();
      const reading = spec.read();
      if (typeof reading !== 'object') return metric.inc({}, Number(reading));
      for (const [key, value] of Object.entries(reading)) {
        metric.inc({ [label!]: key }, Number(value));
      }
    };
    const labelNames = label ? [label] : [];
    const options = { name, help, labelNames, registers: [registry], collect };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
  }
}

/** Several listeners or logs may share a metric, which the first of them registers. */
export function sharedMetric<Metric extends Counter | Gauge>(
  Kind: new (options: MetricOptions & { registers: Registry[] }) => Metric,
  registry: Registry,
  options: MetricOptions,
): Metric {
  const known = registry.getSingleMetric(options.name) as Metric | undefined;
  return known ?? new Kind({ ...options, registers: [registry] });
}

export async function sendMetrics(response: ServerResponse, registry: Registry): Promise<void> {
  const text = await registry.metrics();
  response.writeHead(200, { 'Content-Type': registry.contentType }).end(text);
}

export const PROCESS_METRICS: readonly MetricSpec[] = [
  {
    name: 'weir_process_start_time_seconds',
    help: 'When the process started, since 1970.',
    read: () => Math.floor(performance.timeOrigin / 1000),
  },
  {
    name: 'weir_process_resident_memory_bytes',
    help: 'Memory that the process holds.',
    read: () => process.memoryUsage.rss(),
  },
  {
    name: 'weir_process_cpu_seconds_total',
    help: 'CPU time of all threads.',
    read() {
      const { user, system } = process.cpuUsage();
      return (user + system) / 1e6;
    },
  },
  {
    name: 'weir_event_loop_busy_seconds_total',
    help: 'Time that the main thread was not waiting. A rate near 1 means that it is saturated.',
    read: () => performance.eventLoopUtilization().active / 1000,
  },
];
