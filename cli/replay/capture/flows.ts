import { formatBytes } from '../../../shared/bytes.js';
import type { UidSource } from '../../../shared/config/types.js';
import { ipv6Network } from '../../../shared/net/address.js';
import { counted } from '../../../shared/text/words.js';
import type { Traffic, TrafficSink } from '../traffic.js';
import { Clients, DESTINATION, SOURCE } from './clients.js';
import { FlowTable, MAX_CONNECTIONS, type Entry } from './flow-table.js';
import { Flow, type FlowObserver } from './flow.js';
import { Heads } from './heads.js';
import { loginIn } from './logins.js';
import { FLAG, TCP, type Packet } from './packet.js';
import { isDns, isQuic } from './protocols.js';
import { Gaps, TcpStream } from './tcp-stream.js';

/** A router passes a datagram from one interface to the next within this time. */
const COPY_WITHIN_MS = 10;

export interface FlowOptions {
  /** These ranges hold the users. Without them, whoever opens a flow is its user. */
  readonly clients?: readonly string[];
  /** A flow in which this source finds no user, such as one in TLS, counts under its address. */
  readonly uid?: UidSource & { readonly prefixBits?: number };
  readonly observer?: FlowObserver;
}

/** This follows the flows of TCP and UDP packets, and passes on each one's new bytes by the second. */
export class Flows {
  /** This many connections have no name, and the capture cut off the bytes that would hold it. */
  cutNames = 0;
  hasNamedUser = false;
  private readonly clients: Clients;
  private readonly observer: FlowObserver | undefined;
  private readonly table = new FlowTable((flow) => this.finish(flow));
  private readonly gaps = new Gaps<Flow>((...missed) => this.observer?.missed?.(...missed));
  private readonly heads = new Heads({
    named: (flow, name) => this.rename(flow, name),
    request: (flow, head) => this.readRequest(flow, head),
  });
  private readonly traffic: Traffic = { atMs: 0, uid: '', dst: '', down: 0, up: 0 };
  private strangersPackets = 0;

  constructor(
    private readonly options: FlowOptions,
    private readonly sink: TrafficSink,
  ) {
    this.clients = new Clients(options.clients);
    this.observer = options.observer;
  }

  add(packet: Packet): void {
    let entry = this.table.find(packet);
    if (entry && isReopened(entry.flow, packet, this.table.isUp)) {
      this.table.remove(entry);
      entry = undefined;
    }
    entry ??= this.open(packet);
    if (!entry) return void this.strangersPackets++;
    const { flow } = entry;
    if (packet.protocol === TCP) this.addSegment(flow, packet, this.table.isUp);
    else this.addDatagram(flow, packet, this.table.isUp);
    flow.lastMs = packet.atMs;
    this.table.touch(entry);
  }

  /** This passes on what is still held, and returns warnings. */
  end(): string[] {
    this.table.clear();
    const { missedBytes, forgotten } = this.gaps;
    const { pushedOut } = this.table;
    return [
      this.strangersPackets > 0 && leftOut(this.strangersPackets, 'neither end in --clients'),
      missedBytes > 0 &&
        `the capture lacks ${formatBytes(missedBytes)} that the receivers acknowledged, so it must have dropped packets; these bytes are not counted`,
      forgotten > 0 &&
        `${forgotten} gaps in connections were too many to remember, so what filled them is not counted`,
      pushedOut > 0 &&
        `more than ${MAX_CONNECTIONS} connections were open at once, so the ${pushedOut} longest idle were forgotten; their later bytes count under the server's address, and a retransmission may count twice`,
    ].filter((warning) => warning !== false);
  }

  private open(packet: Packet): Entry | undefined {
    const end = this.clients.endOf(packet);
    if (end === undefined) return undefined;
    const isUp = (this.table.isUp = end === SOURCE);
    const address = this.clients.addressOf(packet, end);
    const server = this.clients.addressOf(packet, isUp ? DESTINATION : SOURCE);
    const uid = ipv6Network(address, this.options.uid?.prefixBits ?? 128);
    const flow = new Flow(uid, address, server);
    if (isDns(packet)) flow.protocol = 'dns';
    if (packet.protocol === TCP) {
      flow.up = new TcpStream(flow, this.gaps);
      flow.down = new TcpStream(flow, this.gaps);
    }
    return this.table.add(packet, isUp, flow);
  }

  private addSegment(flow: Flow, packet: Packet, isUp: boolean): void {
    const { flags, length } = packet;
    const stream = (isUp ? flow.up : flow.down)!;
    const other = (isUp ? flow.down : flow.up)!;
    if (flags & FLAG.rst) {
      if (isUp && !flow.isClosed && !other.hasEnded) this.observer?.aborted?.(flow);
      flow.isClosed = true;
      return;
    }
    const isSyn = (flags & FLAG.syn) !== 0;
    const seq = (packet.seq + Number(isSyn)) | 0;
    if (!stream.hasBegun) stream.begin(seq, isSyn);
    flow.hasSyn ||= isSyn;
    if (flags & FLAG.ack && other.hasBegun) other.acknowledge(packet.ack);
    if (flags & FLAG.fin) {
      stream.hasEnded = true;
      flow.isClosed ||= other.hasEnded;
    } else if (length === 0) return;

    const position = stream.positionOf(seq);
    const turnStart = stream.next;
    const bytes = stream.add(position, length, packet.atMs);
    if (bytes === 0) return;
    const beginsTurn = position + length > turnStart && takeTurn(flow, isUp);
    if (beginsTurn && isUp) this.heads.expect(flow, turnStart);
    else if (beginsTurn) this.heads.readAnswer(flow, packet);
    const isInHead = isUp && flow.headStart >= 0;
    flow.hasCutHead ||= isInHead && packet.captured < length;
    if (isInHead) this.heads.add(flow, packet, position);
    if (isInHead && flow.headStart >= 0) flow.unnamedUp += bytes;
    else this.count(flow, packet.atMs, isUp, bytes);
    this.observer?.payload(flow, packet, isUp, bytes, beginsTurn);
  }

  private addDatagram(flow: Flow, packet: Packet, isUp: boolean): void {
    const mark = (packet.udpChecksum << 14) ^ (packet.ipId << 1) ^ packet.length ^ -Number(isUp);
    const isSoon = Math.abs(packet.atMs - flow.lastMs) < COPY_WITHIN_MS;
    if (isSoon && mark === flow.lastMark && packet.place !== flow.lastPlace) return;
    flow.lastMark = mark;
    flow.lastPlace = packet.place;
    if (packet.length === 0) return;
    if (!flow.protocol && isQuic(packet)) flow.protocol = 'quic';
    this.count(flow, packet.atMs, isUp, packet.length);
    this.observer?.payload(flow, packet, isUp, packet.length, takeTurn(flow, isUp));
  }

  private count(flow: Flow, atMs: number, isUp: boolean, bytes: number): void {
    if (Math.floor(atMs / 1000) !== Math.floor(flow.heldMs / 1000)) this.flush(flow);
    if (flow.heldUp + flow.heldDown === 0) flow.heldMs = atMs;
    flow.heldUp += flow.unnamedUp + (isUp ? bytes : 0);
    flow.heldDown += isUp ? 0 : bytes;
    flow.unnamedUp = 0;
  }

  /** Requests to a proxy may name one site after another on the same connection. */
  private rename(flow: Flow, name: string): void {
    if (flow.isNamed && flow.dst !== name) this.flush(flow);
    flow.dst = name;
    flow.isNamed = true;
  }

  private readRequest(flow: Flow, head: string): void {
    const { uid } = this.options;
    const login = uid && uid.from !== 'ip' ? loginIn(head, uid) : undefined;
    if (login !== undefined && login !== flow.uid) {
      this.flush(flow);
      flow.uid = login;
      this.hasNamedUser = true;
    }
    this.observer?.request?.(flow, head);
  }

  private flush(flow: Flow): void {
    const { traffic } = this;
    if (flow.heldDown + flow.heldUp === 0) return;
    traffic.atMs = Math.floor(flow.heldMs);
    traffic.uid = flow.uid;
    traffic.dst = flow.dst;
    traffic.down = flow.heldDown;
    traffic.up = flow.heldUp;
    flow.heldDown = flow.heldUp = 0;
    this.sink(traffic);
  }

  private finish(flow: Flow): void {
    this.heads.drop(flow);
    if (flow.hasCutHead && !flow.isNamed) this.cutNames++;
    if (flow.unnamedUp > 0) this.count(flow, flow.lastMs, true, 0);
    this.flush(flow);
    flow.up?.close(flow.lastMs);
    flow.down?.close(flow.lastMs);
    this.observer?.ended?.(flow);
  }
}

export function leftOut(packets: number, what: string): string {
  return `left out ${counted(packets, 'packet')} with ${what}`;
}

function takeTurn(flow: Flow, isUp: boolean): boolean {
  if (flow.turns > 0 && flow.isUpTurn === isUp) return false;
  flow.turns++;
  flow.isUpTurn = isUp;
  return true;
}

/** A SYN with a new sequence number, or after the end, starts another connection on the same ports. */
function isReopened(flow: Flow, { flags, seq, atMs }: Packet, isUp: boolean): boolean {
  if (!(flags & FLAG.syn)) return false;
  if (flow.isClosed && !(flags & FLAG.ack) && atMs > flow.lastMs) return true;
  const stream = (isUp ? flow.up : flow.down)!;
  return stream.hasBegun && stream.firstSeq !== ((seq + 1) | 0);
}
