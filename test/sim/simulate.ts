import { quarterAt } from '../../shared/calendar.js';
import { accountsExact, recordsAgree } from './checks/account-ledgers.js';
import { Calendars } from './checks/calendars.js';
import { allInStep, memoryAgrees, nothingSetAside, oneMaster } from './checks/convergence.js';
import { adjustmentsKept, balancesExact, usageExact } from './checks/ledgers.js';
import { Limits } from './checks/limits.js';
import { Slots } from './checks/slots.js';
import { Traffic } from './checks/traffic.js';
import { runFaults, runLongOutage, runLongStall } from './faults.js';
import { Fleet, HEALTH_CHECK_MS } from './fleet.js';
import { Operator } from './operator.js';
import { profileOf } from './profile.js';
import { pickRules, SITES, USERS } from './rules.js';
import { Seller } from './seller.js';
import { Workload } from './workload.js';
import { BrokenPromise, World } from './world/world.js';
import { ZonedWorkload } from './zones.js';

/** Servers that each dropped what the other lacks wait half a minute before they merge. */
const HEAL_MS = 100_000;
const PROMPT_MS = 10_000;
/** The long faults are left out, as shares expire within seconds. */
const THREE_AGENTS_OF_TWO = { agents: 6, workers: 2, longOutage: false, longStall: undefined };

export interface Outcome {
  /** What went wrong, and the command that replays it. */
  readonly failure: string | undefined;
  readonly counts: ReadonlyMap<string, number>;
  /** Of every message and log line. */
  readonly digest: string;
}

/** One seed: traffic under faults, then healing, then users who take all that is left. */
class Run {
  readonly fleet: Fleet;
  private readonly traffic: Traffic;
  private readonly calendars: Calendars;
  private readonly limits: Limits;
  private readonly workload: Workload;
  private readonly operator: Operator;
  private readonly seller: Seller | undefined;
  private readonly zoned: ZonedWorkload | undefined;

  constructor(
    private readonly world: World,
    workers: boolean,
  ) {
    const profile = { ...profileOf(world), ...(workers && THREE_AGENTS_OF_TWO) };
    world.epochMs = profile.epochMs;
    world.note('profile', JSON.stringify(profile));
    world.count(`runs: ${profile.election}${profile.strict ? ', strict' : ''}`);
    if (profile.weights) world.count(`runs with accounts: ${profile.election}`);
    const nextRules = pickRules(world.random, profile);
    this.fleet = new Fleet(world, profile, {
      rules: nextRules(),
      timezone: profile.timezone,
      count: profile.count,
    });
    this.calendars = new Calendars(this.fleet);
    this.traffic = new Traffic(this.fleet);
    this.limits = new Limits(this.fleet, this.traffic, this.calendars);
    // Not drawn at random, which would change the runs of the seeds that tests name.
    const consumes = world.seed % 4 === 0;
    this.workload = new Workload(this.fleet, this.traffic, this.limits, consumes);
    this.operator = new Operator(this.fleet, this.limits, this.workload, nextRules);
    this.seller = profile.weights && new Seller(this.fleet, this.limits, this.operator);
    if (workers) this.zoned = new ZonedWorkload(this.fleet, new Slots(this.fleet));
  }

  play(): void {
    const { world, fleet } = this;
    const heal = (): void => this.heal();
    fleet.start();
    world.every(1000, () => this.checkMemory());
    world.run(500);
    this.seller?.open(heal);
    if (fleet.profile.longStall) {
      heal();
      runLongStall(fleet, this.workload, () => this.planChanges());
    } else this.planChanges();
    runFaults(fleet, heal);
    if (fleet.profile.longOutage) {
      runLongOutage(fleet, (forMs) => this.workload.rest(forMs));
      runFaults(fleet, heal);
    }
    heal();
    this.seller?.close();
    this.workload.mood = 'greedy';
    world.settle(PROMPT_MS, () => this.allSpent());
    this.workload.mood = 'gone';
    heal();
    this.zoned?.finish();
    for (const life of fleet.liveAgents) fleet.stopAgent(life, () => {});
    world.run(250);
    world.settle(PROMPT_MS, () => this.allCounted());
    this.checkMemory();
    if (quarterAt(world.wallMs()) > quarterAt(world.epochMs)) world.count('turns of a window');
  }

  private planChanges(): void {
    this.operator.plan();
    this.seller?.plan();
  }

  private heal(): void {
    const { world, fleet } = this;
    const complaint = () => this.faultsOver() ?? oneMaster(fleet) ?? allInStep(fleet);
    world.settle(HEAL_MS, complaint);
    if (!fleet.profile.floating) return;
    // The address moves back once a lower server is ready.
    world.run(2 * HEALTH_CHECK_MS);
    world.settle(HEAL_MS, complaint);
  }

  private checkMemory(): void {
    for (const life of this.fleet.liveServers) {
      // Without its lease, one of many masters may have lost its counters to another.
      const { database } = this.fleet;
      if (database && !(database.reachedFrom(life.node.host) && life.server.partitions!.mayGrant))
        continue;
      const complaint = memoryAgrees(life);
      if (complaint) this.world.fail(complaint);
    }
  }

  private faultsOver(): string | undefined {
    const { agents, servers, config } = this.fleet;
    const late = servers.find(({ life }) => {
      const policy = life?.server.policy;
      return policy?.timezone !== config.timezone || policy.count !== config.count;
    });
    if (late) return `${late.host} has not restarted`;
    const slow = servers.find(({ life }) => life!.store.slowUntilMs > this.world.nowMs);
    if (slow) return `the disk of ${slow.host} is still slow`;
    return agents.some(({ life }) => !life) ? 'an agent has not stopped' : undefined;
  }

  /** Users who keep trying get their quota, and are then refused from each agent's memory. */
  private allSpent(): string | undefined {
    const { fleet, limits, workload, world } = this;
    const quarter = quarterAt(world.wallMs());
    for (const uid of USERS) {
      for (const dst of SITES) {
        const units = workload.unitsOf(uid, dst);
        if (!limits.isSpent(units, uid, quarter) && !limits.accounts.stops(uid, dst)) {
          return `${uid} has not had 99% of the quota for ${dst}`;
        }
      }
    }
    let complaint: string | undefined;
    for (const { node, agent } of fleet.liveAgents) {
      for (const uid of USERS) {
        let reason = 'a question to the master';
        agent.check({ uid, dst: SITES[0]! }, (answer) => {
          reason = answer.ok ? 'a pass' : answer.reason;
        });
        if (reason !== 'quota' && reason !== 'account')
          complaint = `${uid} is spent, and gets ${reason} at ${node.host}`;
      }
    }
    return complaint;
  }

  private allCounted(): string | undefined {
    const { fleet, traffic, limits, calendars } = this;
    if (fleet.liveAgents.length > 0) return 'an agent has not stopped';
    for (const { server } of fleet.liveServers) server.ledger.journal.rollUp();
    this.world.run(100);
    return (
      usageExact(fleet, traffic.book, calendars.now) ??
      adjustmentsKept(fleet, limits.adjustments) ??
      balancesExact(fleet, traffic.book, calendars.now, limits.adjustments) ??
      (this.seller &&
        (recordsAgree(fleet, this.seller.changes) ??
          accountsExact(fleet, traffic.accounts, calendars.now, limits.adjustments))) ??
      nothingSetAside(fleet) ??
      oneMaster(fleet)
    );
  }
}

export function simulate(seed: number, print?: (line: string) => void, workers = false): Outcome {
  const world = new World(seed, print);
  const run = new Run(world, workers);
  let failure: string | undefined;
  try {
    run.play();
  } catch (error) {
    const cause = error instanceof BrokenPromise ? error.message : (error as Error).stack;
    failure =
      `seed ${seed} failed at ${world.nowMs.toFixed(1)} ms: ${cause}\n` +
      `  replay: npm run sim -- --from ${seed} --seeds 1 --verbose${workers ? ' --workers' : ''}`;
  }
  run.fleet.close();
  return { failure, counts: world.counts, digest: world.digest() };
}

export function addCounts(totals: Map<string, number>, { counts }: Outcome): void {
  for (const [what, count] of counts) totals.set(what, (totals.get(what) ?? 0) + count);
}
