import { Registry } from 'prom-client';
import { expose, PROCESS_METRICS } from '../../shared/metrics.js';
import type { Agent } from '../agent/agent.js';
import type { Spool } from '../spool/spool.js';
import type { CountedGate } from './counted-gate.js';

/** The registry behind an agent's `/metrics`. Front ends add their own to it. */
export function agentMetrics(agent: Agent, gate: CountedGate, spool: Spool): Registry {
  const { reporter, wallet, uplink } = agent;
  const registry = new Registry();
  expose(registry, [
    ...PROCESS_METRICS,
    { name: 'weir_agent_ready', help: '1 once the agent has rules.', read: () => agent.ready },
    {
      name: 'weir_agent_linked',
      help: '1 while the agent has a link to the master.',
      read: () => uplink.master !== undefined,
    },
    {
      name: 'weir_agent_master_lost',
      help: '1 while the master counts as lost, and the outage allowance applies.',
      read: () => wallet.lost,
    },
    {
      name: 'weir_agent_requests_total',
      help: 'Requests decided: allowed, or the reason for the refusal.',
      label: 'outcome',
      read: () => gate.outcomes,
    },
    {
      name: 'weir_agent_bytes_total',
      help: 'Bytes counted. Those that count in two units are here twice.',
      label: 'direction',
      read: () => reporter.countedBytes(),
    },
    {
      name: 'weir_agent_open_transfers',
      help: 'Transfers that are open.',
      read: () => agent.openTransfers,
    },
    {
      name: 'weir_agent_counters_in_memory',
      help: 'Counters in memory.',
      read: () => wallet.counters.size,
    },
    {
      name: 'weir_agent_reports_unacknowledged',
      help: 'Reports that the master has not acknowledged yet.',
      read: () => reporter.outbox.unacknowledged,
    },
    {
      name: 'weir_agent_spool_bytes',
      help: 'Disk space that unreported usage and the rest of the state take.',
      read: () => spool.sizeBytes(),
    },
    {
      name: 'weir_agent_storage_failing',
      help: '1 while state_dir takes no writes.',
      read: () => reporter.trouble !== undefined,
    },
  ]);
  return registry;
}
