// This follows docs/upgrading.md with a real cluster of 0.2.0, while clients download.
import { appendFileSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import { startEdge } from '../../support/edge.js';
import type { Agent, Master } from '../../support/fleet.js';
import { sharedFile } from '../../support/many-masters.js';
import { run } from '../../support/process.js';
import { testWithRelease } from '../../support/released.js';
import { soleMaster, startServers, untilInStep } from '../../support/servers.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';

const RULES = '* * CHECK 0 1h 1g - -\ncapped * CHECK 0 10m - -';
const BODY_BYTES = 10_007;
const LOGGED_BYTES = 300;

type Edge = Awaited<ReturnType<typeof startEdge>>;

/** Clients download through each edge without a break, and keep their own count. */
class Traffic {
  bytes = 0;
  readonly failures: unknown[] = [];
  /** Only an edge that is being restarted may fail a request. */
  restarting?: Edge;
  private running = true;
  private readonly served = new Map<Edge, number>();
  private readonly clients: Promise<void>[];

  constructor(private readonly edges: Edge[]) {
    this.clients = edges.map((edge) => this.download(edge));
    onTestFinished(() => void (this.running = false));
  }

  async flows() {
    this.served.clear();
    await until('downloads', () => this.edges.every((edge) => this.served.get(edge)! >= 5));
  }

  async stop() {
    this.running = false;
    await Promise.all(this.clients);
  }

  private async download(edge: Edge) {
    while (this.running) {
      const excused = this.restarting === edge;
      const result = await edge.get('ann', BODY_BYTES).catch((error) => ({ error, bytes: 0 }));
      this.bytes += result.bytes;
      if (result.bytes === BODY_BYTES) this.served.set(edge, (this.served.get(edge) ?? 0) + 1);
      else if (!excused && this.restarting !== edge) this.failures.push(result);
      await pause(25);
    }
  }
}

function logRequest(agent: Agent, serial: number) {
  const id = `${serial}`.padStart(32, 'a');
  const ticket = `${id} 80 text site.example ${id} carol`;
  const line = `weir1 ${(Date.now() / 1000).toFixed(3)} 200 ${LOGGED_BYTES} 80 "-" "${ticket}"\n`;
  appendFileSync(join(agent.dir, 'access.log'), line);
}

function useOldConfig(daemon: Master | Agent) {
  daemon.setConfig(daemon.options.config!);
}

async function succeed(script: string, server: Master, ...args: string[]) {
  const result = await run(process.execPath, [script, ...args, '-c', server.configFile]);
  expect(result.status, result.stderr).toBe(0);
}

testWithRelease(
  'a cluster goes from 0.2.0 and back under traffic, with an exact ledger',
  async (old) => {
    const fleet = cluster();
    const secret = `secret_file ${sharedFile(fleet, 'secret', 'a secret that is long enough')}`;
    const config = `${secret}\nlisten_address 127.0.0.1\ncount download`;
    const servers = await startServers(fleet, { rules: RULES, config, script: old });
    const site = await startSite();
    const options = { script: old, config: `${secret}\naccess_log access.log` };
    const edges = await Promise.all(
      [1, 2].map(() => startEdge(fleet, servers, site, { ...options })),
    );
    const backup = join(fleet.dir, 'before.db');
    await soleMaster(servers, 2);
    const traffic = new Traffic(edges);
    let [logged, capped] = [0, 0];

    async function restart(daemon: Master | Edge, whileStopped: () => unknown) {
      traffic.restarting = edges.find((edge) => edge === daemon);
      expect(await daemon.stop()).toBe(0);
      await whileStopped();
      await daemon.start();
      await untilInStep(servers);
      const master = await soleMaster(servers, 2);
      await traffic.flows();
      traffic.restarting = undefined;
      for (const edge of edges) {
        capped += (await edge.get('capped', 1000)).bytes;
        logRequest(edge, ++logged);
      }
      expect(await master.usedOnce(logged * LOGGED_BYTES, 'carol')).toBe(logged * LOGGED_BYTES);
    }
    const replicasFirst = async () => {
      const master = await soleMaster(servers, 2);
      return [...servers.filter((server) => server !== master), master];
    };

    await traffic.flows();
    await succeed(old, servers[0], 'backup', backup);
    await (await soleMaster(servers, 2)).api('topup', { uid: 'capped', unit: '*', bytes: '1m' });
    for (const daemon of [...(await replicasFirst()), ...edges]) {
      await restart(daemon, () => (daemon.options.script = undefined));
    }
    const upgraded = await soleMaster(servers, 2);
    await upgraded.send('PUT', 'accounts/ann', { total: '1g' });
    await upgraded.api('topup', { uid: 'capped', unit: '*', bytes: '2m' });
    for (const daemon of [...(await replicasFirst()), ...edges]) {
      await restart(daemon, () => appendFileSync(daemon.configFile, 'link_encryption required\n'));
    }

    for (const server of await replicasFirst()) await restart(server, () => useOldConfig(server));
    for (const edge of edges) {
      const [master, lastLineMs] = [await soleMaster(servers, 2), testNowMs()];
      const isComplete = async () =>
        Date.parse((await master.status()).complete_through!) > lastLineMs;
      await until('the reports to be complete', isComplete);
      await restart(edge, async () => {
        useOldConfig(edge);
        edge.options.script = old;
        expect((await edge.failToStart()).stderr).toContain('written by a newer release');
        renameSync(edge.stateDir, `${edge.stateDir}.new`);
        renameSync(join(edge.dir, 'access.log'), join(edge.dir, 'counted.log'));
      });
    }
    let logs = '';
    for (const server of await replicasFirst()) {
      await restart(server, async () => {
        server.options.script = old;
        await succeed(old, server, 'restore', backup);
      });
      logs += fleet.logs();
    }
    // The backup was older than the journals, as it will be after any real use.
    expect(logs).toMatch(/sending server \d a snapshot/);

    await traffic.stop();
    expect(traffic.failures).toEqual([]);
    expect(capped + (await edges[0].get('capped', 20 * MIB)).bytes).toBe(13 * MIB);
    for (const server of servers) {
      expect(await server.usedOnce(traffic.bytes, 'ann')).toBe(traffic.bytes);
      expect(await server.usedOnce(13 * MIB, 'capped')).toBe(13 * MIB);
      expect(await server.used('carol')).toBe(logged * LOGGED_BYTES);
    }
  },
);

testWithRelease(
  'a single server goes back to its backup, and can go forward again',
  async (old) => {
    const fleet = cluster();
    const master = await fleet.master({ rules: RULES, script: old });
    const agent = await fleet.agent(master, { script: old });
    const backup = join(fleet.dir, 'before.db');
    const switchTo = async (script: string | undefined, whileStopped = async () => {}) => {
      await master.stop();
      master.options.script = script;
      await whileStopped();
      await master.start();
    };
    await agent.use('ann', 100);
    await master.usedOnce(100, 'ann');
    await succeed(old, master, 'backup', backup);
    await switchTo(undefined);
    await agent.use('ann', 20);
    expect(await master.usedOnce(120, 'ann')).toBe(120);
    await agent.stop();

    await switchTo(old, async () => {
      const before = readFileSync(master.dbFile);
      expect((await master.failToStart()).stderr).toContain('written by a newer release');
      expect(readFileSync(master.dbFile).equals(before)).toBe(true);
      await succeed(old, master, 'restore', backup);
    });
    await agent.start();
    await agent.use('ann', 3);
    expect(await master.usedOnce(103, 'ann')).toBe(103);
    await switchTo(undefined);
    expect(await master.used('ann')).toBe(103);
  },
);
