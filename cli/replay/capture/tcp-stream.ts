const MAX_GAPS_OF_A_STREAM = 1024;
const MAX_GAPS = 100_000;
/** No window is larger, so an acknowledgement further ahead is damaged or forged. */
const MAX_WINDOW = 2 ** 30;

interface Gap {
  start: number;
  end: number;
  readonly atMs: number;
}

/** This bounds the gaps of all streams together, and hears of those that are never filled. */
export class Gaps<Owner> {
  left = MAX_GAPS;
  /** The receivers acknowledged this many bytes that the capture lacks. */
  missedBytes = 0;
  /** This many gaps were forgotten while a retransmission could still fill them. */
  forgotten = 0;

  constructor(readonly onMissed: (owner: Owner, bytes: number, atMs: number) => void) {}
}

/**
 * This is one direction of a TCP connection, and knows which of its bytes have been seen. Positions
 * count from the first byte, and do not wrap as sequence numbers do.
 */
export class TcpStream<Owner> {
  /** This is the position after the furthest byte that has been seen. */
  next = 0;
  hasEnded = false;
  /** This is the sequence number of position 0. */
  firstSeq = 0;
  hasBegun = false;
  private acknowledged = 0;
  /** The gaps are in order of position. */
  private gaps: Gap[] | undefined;
  /** Without a SYN, bytes before this position may yet be seen for the first time. */
  private earliest = -Infinity;

  constructor(
    private readonly owner: Owner,
    private readonly all: Gaps<Owner>,
  ) {}

  begin(firstSeq: number, isSyn: boolean): void {
    this.hasBegun = true;
    this.firstSeq = firstSeq;
    this.earliest = isSyn ? -Infinity : 0;
  }

  positionOf(seq: number): number {
    return this.next + ((seq - this.firstSeq - this.next) | 0);
  }

  /** The result is how many of these bytes had not been seen before. */
  add(start: number, length: number, atMs: number): number {
    const end = start + length;
    if (start === this.next) {
      this.next = end;
      return length;
    }
    let fresh = 0;
    if (start > this.next) this.addGap(-1, this.next, start, atMs);
    else if (length > 0) fresh = this.fill(start, end);
    if (start < this.earliest && length > 0) {
      fresh += Math.min(end, this.earliest) - start;
      if (end < this.earliest) this.addGap(0, end, this.earliest, NaN);
      this.earliest = start;
    }
    fresh += Math.max(0, end - Math.max(start, this.next));
    this.next = Math.max(this.next, end);
    return fresh;
  }

  acknowledge(seq: number): void {
    const position = this.positionOf(seq);
    if (position > this.acknowledged && position < this.next + MAX_WINDOW)
      this.acknowledged = position;
  }

  /** From `start`, every byte has been seen up to the resulting position. */
  wholeFrom(start: number): number {
    return Math.max(start, this.gaps?.find((gap) => gap.end > start)?.start ?? this.next);
  }

  close(atMs: number): void {
    // A FIN takes a sequence number too.
    this.noteMissed(this.acknowledged - this.next - 1, atMs);
    while (this.gaps?.length) this.dropFirstGap();
  }

  private fill(start: number, end: number): number {
    const { gaps } = this;
    let filled = 0;
    for (let i = 0; gaps && i < gaps.length && gaps[i]!.start < end; i++) {
      const gap = gaps[i]!;
      if (gap.end <= start) continue;
      filled += Math.min(end, gap.end) - Math.max(start, gap.start);
      if (start > gap.start) {
        const oldEnd = gap.end;
        gap.end = start;
        if (end >= oldEnd) continue;
        this.addGap(i + 1, end, oldEnd, gap.atMs);
        break;
      }
      if (end < gap.end) gap.start = end;
      else {
        gaps.splice(i--, 1);
        this.all.left++;
      }
    }
    return filled;
  }

  /** The place -1 is the end of the list. A gap with no time lies before the capture began. */
  private addGap(place: number, start: number, end: number, atMs: number): void {
    const gaps = (this.gaps ??= []);
    gaps.splice(place < 0 ? gaps.length : place, 0, { start, end, atMs });
    if (--this.all.left >= 0 && gaps.length <= MAX_GAPS_OF_A_STREAM) return;
    if (gaps[0]!.end > this.acknowledged) this.all.forgotten++;
    this.dropFirstGap();
  }

  private dropFirstGap(): void {
    const { start, end, atMs } = this.gaps!.shift()!;
    this.all.left++;
    if (!Number.isNaN(atMs)) this.noteMissed(Math.min(end, this.acknowledged) - start, atMs);
  }

  private noteMissed(bytes: number, atMs: number): void {
    if (bytes <= 0) return;
    this.all.missedBytes += bytes;
    this.all.onMissed(this.owner, bytes, atMs);
  }
}
