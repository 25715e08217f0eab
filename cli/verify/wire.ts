// This file adds up a capture by client and quarter, with how far an honest meter may be from it.
import { KIB, MIB } from '../../shared/bytes.js';
import { QUARTER_MS, quarterAt, QUARTERS_A_DAY } from '../../shared/calendar.js';
import { getOrAdd } from '../../shared/collections.js';
import type { UidSource } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import type { Flow, FlowObserver } from '../replay/capture/flow.js';
import { loginIn } from '../replay/capture/logins.js';
import type { Packet } from '../replay/capture/packet.js';
import { httpHeadOf } from '../replay/capture/protocols.js';

/** A turn may begin with this much that no meter counts: an HTTP head, or a page of refusal. */
const HEAD_BYTES = 4 * KIB;
/** The first turns of TLS hold its handshake, with the certificates. */
const HANDSHAKE_BYTES = 12 * KIB;
const HANDSHAKE_TURNS = 2;
/** These two cover TLS records, HTTP/2 frames, chunks and the header of SOCKS5's UDP. */
const FRAMING_BYTES_A_PACKET = 32;
const FRAMING_SHARE = 0.01;
/** A proxy has counted what it gave the kernel. A send buffer grows with use, between these sizes. */
const LEAST_UNSENT_BYTES = 256 * KIB;
const MOST_UNSENT_BYTES = 4 * MIB;
/** Clocks differ, and some front ends are asked for their totals only every few seconds. */
const SKEW_MS = 10_000;
/** The bytes of a connection are taken to be counted no later than this many quarters after. */
const LONGEST_WAIT = 31 * QUARTERS_A_DAY;

export const MAX_QUARTERS = 1_000_000;
const MAX_LOGINS = 1_000_000;
const MAX_LOGINS_OF_AN_ADDRESS = 1000;

/** This is what the wire shows of one client in one quarter. */
export class WireQuarter {
  down = 0;
  up = 0;
  /** This much of the payload may be heads and framing. */
  overhead = 0;
  /** This much more may have been counted: it was never sent, or the capture dropped it. */
  unseen = 0;
  /** These bytes moved near the quarter's start, and near its end. */
  early = 0;
  late = 0;
  /** By the quarter's end, connections that ended in a later one had moved this much. */
  carried = 0;
  /** These bytes are of connections that were still busy when the capture ended. */
  unfinished = 0;
  /** A connection had begun before the capture, and so had moved an unknown amount. */
  hasOlderFlow = false;

  add(other: WireQuarter): void {
    this.down += other.down;
    this.up += other.up;
    this.overhead += other.overhead;
    this.unseen += other.unseen;
    this.early += other.early;
    this.late += other.late;
    this.carried += other.carried;
    this.unfinished += other.unfinished;
    this.hasOlderFlow ||= other.hasOlderFlow;
  }
}

interface FlowState {
  readonly quarters: Map<number, WireQuarter>;
  readonly bytesByQuarter: Map<number, number>;
  /** This much of the present turn may still be its head. */
  headLeft: number;
  turnBytes: number;
  /** TLS began in this turn. */
  tlsTurn: number | undefined;
}

export class Wire implements FlowObserver {
  readonly byAddress = new Map<string, Map<number, WireQuarter>>();
  /** Requests in plain HTTP from each address named these users. */
  readonly logins = new Map<string, Set<string>>();
  /** The caller sets this before the flows that are still open are ended. */
  endMs = -Infinity;
  private readonly states = new Map<Flow, FlowState>();
  private quarterCount = 0;
  private loginCount = 0;

  constructor(private readonly source: UidSource) {}

  payload(flow: Flow, packet: Packet, isUp: boolean, bytes: number, beginsTurn: boolean): void {
    const state = this.stateOf(flow);
    const quarter = quarterAt(packet.atMs);
    const sums = this.sumsOf(state, quarter);
    state.bytesByQuarter.set(quarter, (state.bytesByQuarter.get(quarter) ?? 0) + bytes);
    if (isUp) sums.up += bytes;
    else sums.down += bytes;
    const intoMs = packet.atMs - quarter * QUARTER_MS;
    if (intoMs < SKEW_MS) sums.early += bytes;
    if (intoMs >= QUARTER_MS - SKEW_MS) sums.late += bytes;

    if (beginsTurn) {
      if (flow.protocol === 'tls') state.tlsTurn ??= flow.turns;
      state.headLeft = headBytesOf(flow, packet, state);
      state.turnBytes = 0;
    }
    state.turnBytes += bytes;
    const head = Math.min(bytes, state.headLeft);
    state.headLeft -= head;
    sums.overhead += Math.min(bytes, head + FRAMING_BYTES_A_PACKET + FRAMING_SHARE * bytes);
  }

  request({ clientAddress }: Flow, head: string): void {
    const login = loginIn(head, this.source);
    if (login === undefined || this.loginCount >= MAX_LOGINS) return;
    const logins = getOrAdd(this.logins, clientAddress, () => new Set<string>());
    if (logins.has(login) || logins.size >= MAX_LOGINS_OF_AN_ADDRESS) return;
    logins.add(login);
    this.loginCount++;
  }

  missed(flow: Flow, bytes: number, atMs: number): void {
    this.sumsOf(this.stateOf(flow), quarterAt(atMs)).unseen += bytes;
  }

  aborted(flow: Flow): void {
    const state = this.states.get(flow);
    // Many clients end every idle connection with a reset. A small answer had been sent whole.
    if (!state || state.turnBytes <= HANDSHAKE_BYTES) return;
    const unsent = Math.min(MOST_UNSENT_BYTES, Math.max(LEAST_UNSENT_BYTES, 2 * state.turnBytes));
    this.sumsOf(state, quarterAt(flow.lastMs)).unseen += unsent;
  }

  /** A front end beside the agent counts a response or a tunnel in the quarter in which it ends. */
  ended(flow: Flow): void {
    const state = this.states.get(flow);
    this.states.delete(flow);
    if (!state || !flow.up || state.bytesByQuarter.size === 0) return;
    if (!flow.isClosed && this.endMs > 0 && flow.lastMs > this.endMs - SKEW_MS) {
      for (const [quarter, bytes] of state.bytesByQuarter)
        this.sumsOf(state, quarter).unfinished += bytes;
      return;
    }
    const last = quarterAt(flow.lastMs);
    if (!flow.hasSyn) this.sumsOf(state, last).hasOlderFlow = true;
    let moved = 0;
    const [first] = state.bytesByQuarter.keys();
    for (let quarter = Math.max(first!, last - LONGEST_WAIT); quarter < last; quarter++) {
      moved += state.bytesByQuarter.get(quarter) ?? 0;
      this.sumsOf(state, quarter).carried += moved;
    }
  }

  private stateOf(flow: Flow): FlowState {
    return getOrAdd(this.states, flow, () => ({
      quarters: getOrAdd(this.byAddress, flow.clientAddress, () => new Map()),
      bytesByQuarter: new Map(),
      headLeft: 0,
      turnBytes: 0,
      tlsTurn: undefined,
    }));
  }

  private sumsOf({ quarters }: FlowState, quarter: number): WireQuarter {
    return getOrAdd(quarters, quarter, () => {
      if (++this.quarterCount <= MAX_QUARTERS) return new WireQuarter();
      throw new Failure(
        `the captures hold more than ${MAX_QUARTERS} quarter-hours of all clients together; give fewer files, or fewer --clients`,
      );
    });
  }
}

/** The packet begins a turn. A plain head is measured, where the packet holds all of it. */
function headBytesOf(flow: Flow, packet: Packet, { tlsTurn }: FlowState): number {
  if (!flow.up) return 0;
  if (tlsTurn !== undefined && flow.turns < tlsTurn + HANDSHAKE_TURNS) return HANDSHAKE_BYTES;
  if (flow.protocol !== 'http') return HEAD_BYTES;
  const head = httpHeadOf(packet.bytes.subarray(packet.start, packet.end));
  // After another status come a further head, or a page that the proxy may have made itself.
  const isPlain = head !== undefined && (flow.isUpTurn || /^HTTP\/1\.\d 2/.test(head));
  return isPlain ? head.length + 2 : (head?.length ?? 0) + HEAD_BYTES;
}
