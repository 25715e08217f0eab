import { KIB } from '../../../shared/bytes.js';
import type { Estimate } from '../../gate.js';
import type { Reading, SocketId } from './sock-diag.js';

export interface Bytes {
  readonly down: number;
  readonly up: number;
}

export const NOTHING: Bytes = { down: 0, up: 0 };

/** A proxy's figure leaves out a request's head, and the framing of HTTP/2 and TLS. */
const OVERHEAD = { headBytes: KIB, bodyPart: 1 / 64 };

/** This is what a proxy has admitted on a connection: one request, or a user's whole session. */
export interface Admitted {
  readonly uid: string;
  readonly dst: string;
  /** A charge with this id ends the request. Without an id, it lasts as long as the connection. */
  readonly id?: string;
  /** This is the client's IP address, which stays active while the connection is open. */
  readonly address?: string;
  /** The front end keeps what it likes here. */
  readonly note?: string;
}

export interface OpenRequest extends Admitted {
  readonly connection: Connection;
  readonly sinceMs: number;
  /** The proxy had written and read this much on the socket when the request began. */
  readonly start: Bytes;
  /** The socket was first read a moment after the request began, so `start` may be too high. */
  startsLate: boolean;
  /** This adds up the figures of ended requests that began between this one and the next open one. */
  endedAfter: Bytes;
  /** While this request was the oldest, other users' requests may have had this much overhead. */
  othersOverhead: Bytes;
  estimate: Estimate | undefined;
  /** The gate has not answered yet. If it refuses, the client is to get that answer and no reset. */
  isPending: boolean;
  /** The gate first let the request pass under this account, and it ends if the user loses that. */
  account: string | undefined;
  /** A connection's requests form a linked list, which costs a small request less than a set. */
  older: OpenRequest | undefined;
  newer: OpenRequest | undefined;
}

/** The mode says what becomes of a socket's bytes. With `merged`, both directions count as down. */
export type Mode = 'uncounted' | 'counted' | 'merged';

/** A connection keeps the account of one socket's bytes. It does no I/O. */
export class Connection {
  oldest: OpenRequest | undefined;
  newest: OpenRequest | undefined;
  /** The socket's bytes before these counts are charged already, or belong to no open request. */
  settled = NOTHING;
  /** The last `share` could not tell whose these bytes are. */
  unassignedBytes = 0;
  /** This is when the socket was closed, or was found to have gone. */
  endedAtMs: number | undefined;
  /** The agent has closed the socket, so what lay in its send buffer never arrived. */
  wasCut = false;
  /** A request on this connection could not be remembered, and its user may be in good standing. */
  hasUnknownRequest = false;
  /** The gate was last asked about its users at this time. It is Infinity while an answer is due. */
  judgedAtMs = -Infinity;
  /** The proxy names the connection by this text, and names no other connection so. */
  name: string | undefined;
  /** The connection is saved under this number, once it has lasted for a while. */
  slot: number | undefined;

  constructor(
    readonly proxy: string,
    readonly id: SocketId,
    readonly mode: Mode,
    public reading: Reading,
    public readAtMs: number,
  ) {}

  /** The oldest request comes first. */
  get requests(): OpenRequest[] {
    const requests: OpenRequest[] = [];
    for (let request = this.oldest; request; request = request.newer) requests.push(request);
    return requests;
  }

  /** The proxy itself has moved this much, and its own figures can cover no more. */
  get handled(): Bytes {
    const { acked, unsent, received, unread } = this.reading;
    return this.bytesOf(acked + unsent, received - unread);
  }

  /** The bytes that wait in the kernel's buffers are not counted, as they may never arrive. */
  get delivered(): Bytes {
    const { acked, received, unread } = this.reading;
    return this.bytesOf(acked, received - unread);
  }

  add(
    { uid, dst, id, address, note }: Admitted,
    sinceMs: number,
    start = this.handled,
  ): OpenRequest {
    const older = this.newest;
    const request: OpenRequest = {
      uid,
      dst,
      id,
      address,
      note,
      connection: this,
      sinceMs,
      start,
      startsLate: false,
      endedAfter: NOTHING,
      othersOverhead: NOTHING,
      estimate: undefined,
      isPending: false,
      account: undefined,
      older,
      newer: undefined,
    };
    if (older) older.newer = request;
    else [this.oldest, this.settled] = [request, start];
    return (this.newest = request);
  }

  remove(request: OpenRequest): void {
    const { older, newer } = request;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.newest = older;
    // An old request that still pointed at the next would keep the whole chain from being collected.
    request.older = request.newer = undefined;
  }

  /** The proxy's figure for a request replaces its share. The result is the figure to charge. */
  end(request: OpenRequest, figure: Bytes): Bytes {
    const { settled } = this;
    const down = this.wasCut ? this.arrivedOf(request, figure.down) : figure.down;
    const charged = { down, up: figure.up };
    const [oldest, older] = [this.oldest!, request.older];
    if (older) older.endedAfter = sumOf(older.endedAfter, sumOf(request.endedAfter, charged));
    if (oldest.uid !== request.uid) {
      oldest.othersOverhead = sumOf(oldest.othersOverhead, overheadOf(charged));
    }
    this.remove(request);
    // Heads, framing and unmetered requests are in no figure. This keeps them from adding up.
    const start = this.oldest?.start ?? settled;
    const end = request.startsLate ? settled : sumOf(settled, charged);
    this.settled = { down: Math.max(end.down, start.down), up: Math.max(end.up, start.up) };
    return charged;
  }

  /**
   * This settles as much of a gain in the user's running totals as this socket can explain. It
   * returns that much, and how many of those bytes a cut has kept from arriving.
   */
  settle(gain: Bytes): Bytes & { lost: number } {
    const { settled, handled } = this;
    const down = Math.max(0, Math.min(gain.down, handled.down - settled.down));
    const up = Math.max(0, Math.min(gain.up, handled.up - settled.up));
    this.settled = { down: settled.down + down, up: settled.up + up };
    const beyond = this.settled.down - Math.max(settled.down, this.delivered.down);
    return { down, up, lost: this.wasCut ? Math.max(0, beyond) : 0 };
  }

  /**
   * The kernel cannot tell the streams of a connection apart, and no user may be refused for
   * another's bytes. So only the oldest request's user gets any: those from before the first open
   * request of another user. That user's requests share them equally, but none gets more than has
   * moved since it began.
   */
  share(give: (request: OpenRequest, down: number, up: number) => void): void {
    const { delivered, settled, requests, oldest } = this;
    if (!oldest) return;
    const firstOther = requests.findIndex(({ uid }) => uid !== oldest.uid);
    const others = firstOther < 0 ? [] : requests.splice(firstOther);
    const [down, up] = [this.ownBytes('down', others), this.ownBytes('up', others)];
    const unsettled = delivered.down - settled.down + delivered.up - settled.up;
    this.unassignedBytes = others.length > 0 ? Math.max(0, unsettled - down - up) : 0;
    for (const request of others) give(request, 0, 0);
    let [downLeft, upLeft] = [down, up];
    for (let count = requests.length; count > 0; count--) {
      const request = requests[count - 1]!;
      const down = shareOf(downLeft, count, delivered.down - request.start.down);
      const up = shareOf(upLeft, count, delivered.up - request.start.up);
      downLeft -= down;
      upLeft -= up;
      give(request, down, up);
    }
  }

  /** This gives the part of a request's logged bytes that arrived before the cut. */
  private arrivedOf({ startsLate, newer }: OpenRequest, logged: number): number {
    const writtenByItsEnd = newer?.start.down ?? this.handled.down;
    const start = startsLate ? writtenByItsEnd - logged : this.settled.down;
    return Math.max(0, Math.min(logged, this.reading.acked - start));
  }

  /** This gives the unsettled bytes that cannot belong to `others`, which are the newest requests. */
  private ownBytes(way: keyof Bytes, others: readonly OpenRequest[]): number {
    let end = this.delivered[way];
    const { start, othersOverhead } = this.oldest!;
    let most = Infinity;
    if (others[0]) {
      // Requests that began after the first of them were settled with bytes from after its start.
      const later = others.reduce((sum, { endedAfter }) => sum + endedAfter[way], 0);
      end = Math.min(end, others[0].start[way] + later);
      most = others[0].start[way] - start[way];
    }
    return Math.max(0, Math.min(end - this.settled[way] - othersOverhead[way], most));
  }

  private bytesOf(down: number, up: number): Bytes {
    return this.mode === 'merged' ? { down: down + up, up: 0 } : { down, up };
  }
}

function shareOf(bytes: number, count: number, most: number): number {
  return Math.max(0, Math.min(Math.floor(bytes / count), most));
}

function sumOf(a: Bytes, b: Bytes): Bytes {
  return { down: a.down + b.down, up: a.up + b.up };
}

function overheadOf({ down, up }: Bytes): Bytes {
  const { headBytes, bodyPart } = OVERHEAD;
  return { down: headBytes + Math.ceil(down * bodyPart), up: headBytes + Math.ceil(up * bodyPart) };
}
