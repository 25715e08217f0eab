import { Registry } from 'prom-client';
import type { Cancel } from '../../shared/clock.js';
import { expose, PROCESS_METRICS } from '../../shared/metrics.js';
import type { Agent } from '../agent/agent.js';
import { WrappedGate } from '../gate-wrappers.js';
import type { Pass, Refusal, Request, Transfer } from '../gate.js';
import type { Spool } from '../spool/spool.js';

export function agentMetrics(agent: Agent, gate: CountedGate, spool: Spool): Registry {
  const { reporter, grants } = agent.master;
  const registry = new Registry();
  expose(registry, [
    ...PROCESS_METRICS,
    { name: 'weir_agent_ready', help: '1 once the agent has rules.', read: () => agent.ready },
    {
      name: 'weir_agent_linked',
      help: '1 while the agent has a link to the master, or to each of many.',
      read: () => agent.master.linked,
    },
    {
      name: 'weir_agent_master_lost',
      help: '1 while the master counts as lost, and the outage allowance applies.',
      read: () => grants.lost,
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
      read: () => grants.counters.size,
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

export class CountedGate extends WrappedGate {
  readonly outcomes: Record<'allowed' | Refusal['reason'], number> = {
    allowed: 0,
    denied: 0,
    account: 0,
    quota: 0,
    requests: 0,
    connections: 0,
    addresses: 0,
    'bad-request': 0,
    'no-zone': 0,
    unavailable: 0,
  };

  admit(request: Request, done: (outcome: Transfer | Refusal) => void): Cancel | undefined {
    return this.inner.admit(request, (outcome) => done(this.counted(outcome)));
  }

  check(request: Request, done: (outcome: Pass | Refusal) => void): Cancel | undefined {
    if (request.probe) return this.inner.check(request, done);
    return this.inner.check(request, (outcome) => done(this.counted(outcome)));
  }

  override consume(uid: Request['uid'], dst: string, down: number, up: number): boolean {
    const paid = this.inner.consume(uid, dst, down, up);
    if (paid) this.outcomes.allowed++;
    return paid;
  }

  private counted<Outcome extends Pass | Refusal>(outcome: Outcome): Outcome {
    if (outcome.ok) this.outcomes.allowed++;
    else this.outcomes[outcome.reason]++;
    return outcome;
  }
}
