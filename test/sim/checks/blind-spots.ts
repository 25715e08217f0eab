import { runOfPart } from '../../../master/storage/entry-set.js';
import { ACCOUNT, isAccountUnit } from '../../../shared/accounts/counters.js';
import { quarterAt, WINDOWS, type Span } from '../../../shared/calendar.js';
import { getOrAdd } from '../../../shared/collections.js';
import type { PartitionSet } from '../../../shared/partitions.js';
import { TOTAL } from '../../../shared/uid.js';
import { SET_ASIDE_MS, type Grant, type ToAgent } from '../../../shared/wire/agent.js';
import type { Report } from '../../../shared/wire/fields.js';
import { chargedBytes } from '../../../shared/zone.js';
import type { AgentNode, Fleet, ServerLife } from '../fleet.js';
import { accountWindows } from './account-books.js';
import { nameOf, possiblyIn, type Booking, type Counter } from './books.js';
import { Moves } from './moves.js';
import type { Traffic } from './traffic.js';

/** An agent may take this long to get over a hindrance: a dead link, then a dial that fails. */
const RECOVERY_MS = 4000;
/** No grant is on its way to an agent for longer than this and the agent's freezes. */
const IN_FLIGHT_MS = 3000;

/** A master has been sent this much of a report. */
interface Part {
  readonly partitions: PartitionSet;
  readonly report: Report;
}

interface AgentRecord {
  /** The server that last welcomed it, and whether it has declared its grants there. */
  master?: ServerLife;
  declared: boolean;
  linkedAtMs: number;
  /** When it was last down, frozen, cut off or unable to save. */
  hinderedAtMs: number;
  /** It was away for longer than grants are set aside, and has not declared since. */
  forgotten: boolean;
  readonly reports: Map<string, { parts: Part[]; acknowledged: boolean }>;
  grants: { grant: Grant; atMs: number }[];
}

/**
 * What a master could not know when it granted. A window can end up over its limit by the most that
 * was hidden from any one grant in it:
 *
 * - the grants and unreported bytes of an agent that it has not heard from since it started or took
 *   over, if something kept that agent away. With etcd, that excuses only a master that was not a running member when it took the lease;
 * - among many masters, the same for each partition, from the moment that the master took it;
 * - the unreported bytes of an agent that has been away for longer than grants are set aside;
 * - with `election index`, reports that another server acknowledged and has not passed on.
 */
export class BlindSpots {
  private readonly records = new Map<AgentNode, AgentRecord>();
  /** When each server first took an agent. */
  private readonly openedAtMs = new Map<ServerLife, number>();
  private readonly moves: Moves | undefined;
  private readonly most = new Map<string, number>();

  constructor(
    private readonly fleet: Fleet,
    private readonly traffic: Traffic,
  ) {
    this.moves = fleet.database && new Moves(fleet);
    for (const node of fleet.agents) {
      this.records.set(node, {
        declared: false,
        linkedAtMs: 0,
        hinderedAtMs: -Infinity,
        forgotten: false,
        reports: new Map(),
        grants: [],
      });
    }
    fleet.world.every(100, () => this.noteHindrances());
    fleet.on('toAgent', (life, node, message) => this.sent(life, this.records.get(node)!, message));
    fleet.on('fromAgent', (life, node, message) => {
      const record = this.records.get(node)!;
      if (message.type === 'declare' && message.last && record.master === life) {
        record.declared = true;
        record.forgotten = false;
      }
      if (message.type !== 'report') return;
      const id = `${message.run} ${message.seq}`;
      const { parts } = getOrAdd(record.reports, id, () => ({ parts: [], acknowledged: false }));
      const { owned } = life.server.ledger;
      if (parts.some(({ partitions }) => partitions.overlaps(owned)))
        fleet.world.count('reports sent again');
      parts.push({ partitions: owned, report: message });
    });
  }

  hiddenBytes(counter: Counter, span: Span): number {
    return this.most.get(keyOf(counter, span)) ?? 0;
  }

  private noteHindrances(): void {
    const { world, network, servers } = this.fleet;
    for (const [{ host, life }, record] of this.records) {
      const well =
        life?.process.running && !life.agent.master.reporter.trouble && network.congestion === 0;
      if (well && servers.every((server) => network.reaches(host, server.host))) continue;
      record.hinderedAtMs = world.nowMs;
    }
  }

  private sent(life: ServerLife, record: AgentRecord, message: ToAgent): void {
    const { world } = this.fleet;
    record.forgotten = this.isForgotten(record);
    record.linkedAtMs = world.nowMs;
    if (!this.openedAtMs.has(life) && message.type === 'welcome')
      this.openedAtMs.set(life, world.nowMs);
    if (message.type === 'welcome' && record.master !== life) {
      if (record.master && record.master.node !== life.node && !this.moves)
        world.count('takeovers');
      record.master = life;
      record.declared = false;
    } else if (message.type === 'ack') {
      const known = record.reports.get(`${message.run} ${message.seq}`);
      if (known) known.acknowledged = true;
    } else if (message.type === 'answers') {
      for (const answer of message.items) {
        world.count(answer.type === 'spent' && answer.held ? 'held answers' : `${answer.type}s`);
        if (answer.type !== 'grant' || answer.bytes === 0) continue;
        this.granted(life, answer);
        record.grants = record.grants.filter(({ atMs }) => this.mayBeInFlight(atMs));
        record.grants.push({ grant: answer, atMs: world.nowMs });
      }
    }
  }

  private mayBeInFlight(sentAtMs: number): boolean {
    const { world, profile } = this.fleet;
    return profile.faults.includes('agent freeze') || world.nowMs - sentAtMs < IN_FLIGHT_MS;
  }

  private granted(life: ServerLife, grant: Grant): void {
    const { world, profile, etcd } = this.fleet;
    const { election } = profile;
    const holder = etcd.view.holder?.index;
    if (election === 'etcd' && holder !== life.node.index) {
      world.fail(`${life.node.host} grants, and the lease is with ${holder ?? 'nobody'}`);
    }
    this.moves?.granted(life, grant);
    if (profile.strict) return;
    const { ledger } = life.server;
    // The terms of an account's counter may not be readable now, and its month starts on the first.
    const windows = isAccountUnit(grant.unit)
      ? accountWindows(grant.unit, ledger.calendar, quarterAt(ledger.nowMs()))
      : ledger.windowsOf(grant.unit, grant.uid);
    for (const window of WINDOWS) {
      const span = windows[window];
      let hidden = 0;
      for (const node of this.fleet.agents) hidden += this.hiddenWith(node, life, grant, span);
      if (hidden > this.hiddenBytes(grant, span)) this.most.set(keyOf(grant, span), hidden);
    }
  }

  private hiddenWith(node: AgentNode, life: ServerLife, counter: Counter, span: Span): number {
    const record = this.records.get(node)!;
    const { applied } = life.server.ledger.journal;
    const { moves, traffic } = this;
    const unheard = moves
      ? record.hinderedAtMs > moves.unheardSinceMs(life, node, counter) - RECOVERY_MS
      : this.mayBeUnheard(record, life);
    const outOfSight = unheard || (moves?.isForgotten(life, node) ?? this.isForgotten(record));
    if (!outOfSight && this.fleet.profile.election !== 'index') return 0;
    const itsOwn = (one: Booking): boolean =>
      one.life.node === node && one.state !== 'lost' && possiblyIn(span, one);
    const { book } = isAccountUnit(counter.unit) ? traffic.accounts : traffic;
    let hidden = outOfSight ? book.sum(counter, itsOwn) : 0;
    const hasIt = (partitions: PartitionSet): boolean =>
      partitions.hasCounter(counter.unit, counter.uid);
    for (const { parts, acknowledged } of record.reports.values()) {
      const report = parts.find(({ partitions }) => hasIt(partitions))?.report;
      if (!report) continue;
      const { run, seq } = report;
      const known =
        applied.has(run, seq) ||
        applied.partsOf(run).some((part) => hasIt(part) && applied.has(runOfPart(run, part), seq));
      if (outOfSight && known) hidden -= this.bytesIn(report, counter, span);
      if (!outOfSight && !known && acknowledged) hidden += this.bytesIn(report, counter, span);
    }
    if (!unheard) return hidden;
    const local = node.life?.agent.master.grants.counters.get(counter.unit, counter.uid);
    const last = record.grants.findLast(({ grant }) => nameOf(grant) === nameOf(counter));
    const inFlight = local?.asking && last && this.mayBeInFlight(last.atMs) ? last.grant.bytes : 0;
    return hidden + (local?.balance ?? 0) + inFlight;
  }

  /** It has not declared its grants to this master, and the master could not have known them. */
  private mayBeUnheard({ master, declared, hinderedAtMs }: AgentRecord, life: ServerLife): boolean {
    const { profile, etcd } = this.fleet;
    if (master === life && declared) return false;
    if (profile.election === 'index' && master !== life && master?.process.alive) return true;
    if (profile.election === 'etcd' && !etcd.stranger) return false;
    return hinderedAtMs > this.openedAtMs.get(life)! - RECOVERY_MS;
  }

  private isForgotten({ forgotten, linkedAtMs }: AgentRecord): boolean {
    return forgotten || this.fleet.world.nowMs - linkedAtMs > SET_ASIDE_MS;
  }

  private bytesIn({ usage }: Report, counter: Counter, { start, end }: Span): number {
    let bytes = 0;
    const wanted = isAccountUnit(counter.unit) ? ACCOUNT : counter.unit;
    for (const columns of usage) {
      const {
        quarter,
        unit,
        uids,
        down,
        up,
        charged,
        total,
        count = this.fleet.profile.count,
      } = columns;
      if (unit !== wanted || quarter < start || quarter >= end) continue;
      if (total && counter.uid === TOTAL) {
        bytes += chargedBytes(count, ...total);
        continue;
      }
      uids.forEach((uid, i) => {
        if (counter.uid !== uid && counter.uid !== TOTAL) return;
        bytes += charged?.[i] ?? chargedBytes(count, down[i]!, up[i]!);
      });
    }
    return bytes;
  }
}

function keyOf(counter: Counter, { start, end }: Span): string {
  return `${nameOf(counter)} ${start} ${end}`;
}
