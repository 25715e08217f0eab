import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { systemClock } from '../shared/clock.js';
import type { AgentConfig, Endpoint } from '../shared/config/types.js';
import { Teardown } from '../shared/daemon/teardown.js';
import type { Dial } from '../shared/link/channel.js';
import { loadCredentials } from '../shared/link/credentials.js';
import { dialer } from '../shared/link/dial.js';
import { startClientTransport } from '../shared/net/transport.js';
import { explainReads, lockDatabase, openDatabase } from '../shared/sqlite.js';
import { toAgent, type FromAgent, type ToAgent } from '../shared/wire/agent.js';
import { newRunId } from '../shared/wire/run-id.js';
import type { Zone } from '../shared/zone.js';
import { Agent, type AgentSettings } from './agent/agent.js';
import { SPOOL_SCHEMA } from './spool/schema.js';
import { Spool } from './spool/spool.js';
import type { Gate } from './gate.js';
import { CountedGate, agentMetrics } from './monitoring/metrics.js';
import { ShapedGate } from './shaping/shaped-gate.js';
import { ShareClient } from './shaping/share-client.js';

export type RuntimeConfig = AgentSettings &
  Pick<
    AgentConfig,
    | 'name'
    | 'servers'
    | 'serverTls'
    | 'serverVia'
    | 'serverPath'
    | 'serverTransport'
    | 'secretFile'
    | 'linkEncryption'
    | 'tls'
    | 'stateDir'
  > & {
    /** The master shows this runtime as a worker of the agent with this name. */
    readonly workerOf?: string;
    /** A worker that decides no request must not make the others' equal parts of a limit smaller. */
    readonly takesNoShares?: boolean;
  };

/** A runtime is an agent without front ends. */
export interface Runtime {
  readonly gate: Gate;
  readonly shaped: ShapedGate;
  readonly metrics: Registry;
  reload(zones: readonly Zone[]): void;
  /** The processes of one agent each get a part of the outage allowance. */
  divideAllowance(processes: number): void;
  /** The digest is undefined until the agent has rules. */
  rulesDigest(): string | undefined;
  /** Tells whether the agent has a link to the master. */
  linked(): boolean;
  /** Tells whether the agent is linked, and the master has acknowledged all its usage. */
  reported(): boolean;
  stop(): Promise<void>;
}

/** The agent starts without waiting for the master. */
export function startRuntime(config: RuntimeConfig, log: Logger): Promise<Runtime> {
  return Teardown.guard(async (teardown) => {
    const run = newRunId();
    const credentials = loadCredentials(config);
    const path = join(config.stateDir, 'agent.db');
    teardown.defer(lockDatabase(path));
    const { serverTransport, stateDir } = config;
    const link = {
      ...credentials,
      transport:
        serverTransport &&
        teardown.add(await startClientTransport(serverTransport, join(stateDir, 'transport'), log)),
      via: config.serverVia,
      path: config.serverPath,
      caller: { role: 'agent', name: config.name, run } as const,
      schema: toAgent,
      log,
    };
    const dialerFor = (endpoint: Endpoint): Dial<ToAgent, FromAgent> =>
      dialer({ ...link, endpoint });
    const servers = config.servers.map((endpoint) => ({ endpoint, dial: dialerFor(endpoint) }));
    const db = explainReads(teardown.add(openDatabase(path, SPOOL_SCHEMA)));
    const spool = new Spool(db, (problem) => log.error(problem));
    spool.nameMigratedReports(config.name);
    const clock = systemClock;
    const parts = {
      run,
      settings: config,
      servers,
      dialerFor,
      spool,
      clock,
      log,
      random: Math.random,
    };
    const agent = new Agent({ ...parts, workerOf: config.workerOf });
    teardown.defer(() => new Promise<void>((stopped) => agent.stop(stopped)));
    const shaped = new ShapedGate(agent, clock);
    teardown.defer(() => shaped.stop());
    if (!config.takesNoShares) {
      const shares = (agent.master.shares = new ShareClient(clock, config.masterTimeoutMs, log));
      teardown.defer(() => shares.stop());
      shaped.setCoordinator('fleet', shares);
    }
    const gate = new CountedGate(shaped);
    return {
      gate,
      shaped,
      metrics: agentMetrics(agent, gate, spool),
      reload: (zones) => agent.setZones(zones),
      divideAllowance(processes) {
        agent.master.grants.allowance.bytes = Math.floor(config.outageAllowanceBytes / processes);
      },
      rulesDigest: () => agent.master.policy?.header.digest,
      linked: () => agent.master.linked,
      reported: () => agent.master.linked && agent.master.reporter.drained,
      stop: () => teardown.run(),
    };
  });
}
