// Production servers and agents on the simulator's machines, with all masters on one database.
import { Agent } from '../../../local/agent/agent.js';
import { SPOOL_SCHEMA } from '../../../local/spool/schema.js';
import { Spool } from '../../../local/spool/spool.js';
import { Server } from '../../../master/server.js';
import { runJob, sharedJobs } from '../../../master/storage/jobs.js';
import { heartbeat, holdsLease, SHARED_TABLES } from '../../../master/storage/masters-table.js';
import { LEDGER_SCHEMA } from '../../../master/storage/schema.js';
import { readsOf } from '../../../master/storage/store.js';
import { MIB } from '../../../shared/bytes.js';
import { fromAgent, toAgent } from '../../../shared/wire/agent.js';
import { newDisk } from '../../sim/world/disks.js';
import { Network } from '../../sim/world/network.js';
import { Process } from '../../sim/world/process.js';
import { World } from '../../sim/world/world.js';
import { policyFrom } from '../../support/policy.js';

const ALONE = {
  index: 0,
  adminPort: 1,
  peers: [],
  retryMs: 1,
  reconcileEveryMs: 1e9,
  backlogBytes: 0,
};
const SETTINGS = { timezone: 'UTC', count: 'both', zones: [] };

export class SharedLedger {
  readonly world = new World(1);
  readonly network = new Network(this.world, 1);
  readonly db = newDisk(LEDGER_SCHEMA).exec(SHARED_TABLES);
  readonly masters = new Map();
  databaseDown = false;
  private runs = 0;

  constructor(
    private readonly rules: string,
    hosts: string[],
  ) {
    this.world.epochMs = Date.parse('2026-06-10T12:01:00Z');
    runJob(this.db, 'recover', { ...SETTINGS, wallMs: this.world.wallMs() });
    for (const host of hosts) this.startMaster(host);
    this.until('the masters to settle', () => this.isBalanced());
  }

  until(what: string, reached: () => unknown) {
    this.world.settle(20_000, () => (reached() ? undefined : `waiting for ${what}`));
  }

  isBalanced() {
    const sizes = [...this.masters.values()].map(({ server }) => server.ledger.owned.size);
    return sizes.reduce((a, b) => a + b) === 64 && Math.max(...sizes) - Math.min(...sizes) <= 1;
  }

  /** With `alone`, the server is a single master, as after the ledger has been copied to SQLite. */
  startMaster(host: string, alone = false) {
    const { db } = this;
    const process = new Process(this.world, host, 0);
    const run = `${host}.${++this.runs}`;
    const jobs = alone ? undefined : sharedJobs(run);
    const inTurn = () => {
      const queue: (() => void)[] = [];
      const work = () => {
        if (!this.databaseDown) queue.shift()!();
        if (queue.length > 0) process.after(2, work);
      };
      return (job: () => void) => queue.push(job) === 1 && process.after(2, work);
    };
    const [writer, beater] = [inTurn(), inTurn()];
    const write = (name, input, done) =>
      writer(() => {
        if (!alone && !holdsLease(db, run)) return;
        const result = runJob(db, name, input, jobs);
        process.after(0.5, () => done?.(result));
      });
    const beat = (input, done) =>
      beater(() => {
        const result = heartbeat(db, input);
        process.after(0.5, () => done(result));
      });
    const server = new Server({
      run,
      store: { read: readsOf(db, alone ? undefined : run), write },
      policy: policyFrom(this.rules, SETTINGS),
      cluster: ALONE,
      partitions: alone ? undefined : { address: { host, port: 1 }, beat },
      clock: process,
      log: process.log,
    });
    server.partitions?.on('fenced', () => {
      this.kill(host);
      this.startMaster(host);
    });
    this.masters.set(host, { process, server });
    return server;
  }

  kill(host: string) {
    const { process } = this.masters.get(host);
    process.alive = false;
    this.network.drop(process, false);
    this.masters.delete(host);
  }

  startAgent(name: string, configured: string[], disk = newDisk(SPOOL_SCHEMA)) {
    const process = new Process(this.world, name, 0);
    const run = `${name}.${++this.runs}`;
    const dialerFor = ({ host }) =>
      this.network.dialer(process, toAgent, () => {
        const life = this.masters.get(host);
        const open = (channel) => life.server.agents.open({ name, run }, channel);
        return life && { process: life.process, schema: fromAgent, open };
      });
    const agent = new Agent({
      run,
      settings: { masterTimeoutMs: 5000, outageAllowanceBytes: MIB, zones: [] },
      servers: configured.map((host) => ({
        endpoint: { host, port: 1 },
        dial: dialerFor({ host }),
      })),
      dialerFor,
      spool: new Spool(disk),
      clock: process,
      log: process.log,
      random: () => this.world.random.next(),
    });
    this.until('its links', () => agent.ready && agent.master.grants.linked);
    const kill = () => {
      process.alive = false;
      this.network.drop(process, false);
    };
    return { agent, process, disk, kill };
  }

  /** A download moves `step` bytes every 20 ms, until it has `size` or is refused. */
  download({ agent, process }, uid: string, dst: string, step: number, size = Infinity) {
    const outcome = { bytes: 0, refusal: undefined, over: false };
    const end = (refusal?) => Object.assign(outcome, { refusal, over: true });
    agent.admit({ uid, dst }, (transfer) => {
      if (!transfer.ok) return end(transfer);
      transfer.onCut = end;
      const move = () => {
        const wanted = Math.min(step, size - outcome.bytes);
        const moved = transfer.spend('down', wanted);
        outcome.bytes += moved;
        if (outcome.bytes === size) return end() && transfer.finish();
        if (moved < wanted) transfer.wait('down', move);
        else process.after(20, move);
      };
      move();
    });
    return outcome;
  }

  /** This is what the tables hold for the month, once everything is rolled up. */
  stored(unit: string, uid?: string) {
    this.world.run(3000);
    for (const { server } of this.masters.values()) server.ledger.journal.rollUp();
    this.world.run(100);
    const who = uid === undefined ? "uid <> ''" : `uid = '${uid}'`;
    const text = `SELECT total(charged) FROM usage WHERE span = 2 AND unit = ? AND ${who}`;
    return this.db.prepare(text).pluck().get(unit);
  }
}
