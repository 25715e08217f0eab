import { KIB } from '../../../shared/bytes.js';
import type { Flow } from './flow.js';
import type { Packet } from './packet.js';
import { httpHeadOf, httpHost, MORE, tcpProtocolOf, tlsServerName } from './protocols.js';

const MAX_HEAD_BYTES = 16 * KIB;
const MAX_PARTIAL_HEADS = 1024;
/** A protocol may begin after another's handshake, as TLS does after SOCKS5 or STARTTLS. */
const TURNS_TO_RECOGNISE = 10;
const NO_BYTES = Buffer.alloc(0);

interface PartialHead {
  bytes: Buffer;
  /** The capture has cut off what comes after this many bytes. */
  limit: number;
}

export interface HeadListener {
  named(flow: Flow, name: string): void;
  /** The head may lack its end, if the capture does. */
  request(flow: Flow, head: string): void;
}

/**
 * A head is the start of a client's turn: a ClientHello, or an HTTP request up to its body. This puts
 * each together from its segments, in any order, and learns the flow's protocol and name from it.
 */
export class Heads {
  private readonly partial = new Map<Flow, PartialHead>();

  constructor(private readonly listener: HeadListener) {}

  /** The client's turn begins at this position of its stream. */
  expect(flow: Flow, position: number): void {
    this.drop(flow);
    const isRequest = flow.protocol === 'http' && !flow.isTunnel;
    const mayBeNew = flow.protocol === undefined || flow.protocol === 'http';
    // A capture may have the server's first record before the ClientHello.
    const mayBeHello = flow.protocol === 'tls' && !flow.isNamed;
    if (isRequest || ((mayBeNew || mayBeHello) && flow.turns <= TURNS_TO_RECOGNISE))
      flow.headStart = position;
  }

  /** The packet begins a turn of the server's. */
  readAnswer(flow: Flow, { bytes, start, end }: Packet): void {
    this.drop(flow);
    if (flow.protocol || flow.turns > TURNS_TO_RECOGNISE || start === end) return;
    const protocol = tcpProtocolOf(bytes.subarray(start, end));
    if (protocol !== MORE) flow.protocol = protocol;
  }

  /** The flow has a `headStart`, and its stream has taken in the packet, at this position. */
  add(flow: Flow, packet: Packet, position: number): void {
    const offset = position - flow.headStart;
    if (offset + packet.length <= 0) return;
    const payload = packet.bytes.subarray(packet.start - Math.min(offset, 0), packet.end);
    const isCut = packet.captured < packet.length;
    let head = this.partial.get(flow);
    if (!head && offset <= 0) {
      const isLast = isCut || payload.length >= MAX_HEAD_BYTES;
      if (this.read(flow, payload.subarray(0, MAX_HEAD_BYTES), isLast)) return this.drop(flow);
    }
    if (offset >= MAX_HEAD_BYTES) return;
    head ??= this.hold(flow);
    const at = Math.max(offset, 0);
    if (at + payload.length > head.bytes.length) {
      const size = Math.min(MAX_HEAD_BYTES, 2 * (at + payload.length));
      head.bytes = Buffer.concat([head.bytes], size);
    }
    if (payload.length > 0) payload.copy(head.bytes, at);
    if (isCut) head.limit = Math.min(head.limit, at + payload.length);
    const whole = Math.min(head.limit, flow.up!.wholeFrom(flow.headStart) - flow.headStart);
    if (this.read(flow, head.bytes.subarray(0, whole), whole === head.limit)) this.drop(flow);
  }

  drop(flow: Flow): void {
    if (flow.headStart < 0) return;
    flow.headStart = -1;
    this.partial.delete(flow);
  }

  private hold(flow: Flow): PartialHead {
    if (this.partial.size >= MAX_PARTIAL_HEADS) this.drop(this.partial.keys().next().value!);
    const head = { bytes: NO_BYTES, limit: MAX_HEAD_BYTES };
    this.partial.set(flow, head);
    return head;
  }

  /** The result is false while more bytes may come and could tell more. */
  private read(flow: Flow, bytes: Buffer, isLast: boolean): boolean {
    const protocol = bytes.length === 0 ? MORE : tcpProtocolOf(bytes);
    if (protocol === MORE) return isLast;
    flow.protocol = protocol ?? flow.protocol;
    if (protocol === 'tls' && !flow.isNamed) {
      const name = tlsServerName(bytes);
      if (name === MORE) return isLast;
      if (name) this.listener.named(flow, name);
    } else if (protocol === 'http') {
      const whole = httpHeadOf(bytes);
      const head = whole ?? bytes.toString('latin1');
      // A client repeats its CONNECT when the proxy asks for a password.
      if (flow.isTunnel && !head.startsWith('CONNECT ')) return true;
      const name = httpHost(head);
      if (name) this.listener.named(flow, name);
      if (whole === undefined && !isLast) return false;
      this.listener.request(flow, head);
      flow.isTunnel = head.startsWith('CONNECT ');
    }
    return true;
  }
}
