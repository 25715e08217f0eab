import { every, type Cancel } from '../../../shared/clock.js';
import type { Channel, Dial, Opener, Receiver } from '../../../shared/link/channel.js';
import { decode, type Schema } from '../../../shared/link/codec.js';
import { HEARTBEAT_MS, MAX_SILENT_BEATS } from '../../../shared/link/connection.js';
import type { Process } from './process.js';
import type { World } from './world.js';

const DIAL_DEADLINE_MS = 1500;
const RETRANSMIT_MS = 200;
const LOST = 'the connection was lost';

/** What takes the far end of a link. */
export interface Listener<In, Out> {
  readonly process: Process;
  readonly schema: Schema<In>;
  readonly open: Opener<In, Out>;
}

/** One end of a link. */
class End {
  peer!: End;
  open = true;
  heartbeatMs = HEARTBEAT_MS;

  private receiver: Receiver<unknown> | undefined;
  private readonly inbox: { atMs: number; arrive: () => void }[] = [];
  private reading = false;
  private silentBeats = 0;
  private stopBeating: Cancel | undefined;

  constructor(
    private readonly network: Network,
    readonly process: Process,
    private readonly schema: Schema<unknown>,
  ) {
    network.ends.add(this);
  }

  attach(opener: Opener<unknown, unknown>): void {
    const channel: Channel<unknown> = {
      send: (message) => this.send(JSON.stringify(message)),
      close: (reason) => this.close(reason),
      pace: (heartbeatMs) => {
        if (!this.open || heartbeatMs === this.heartbeatMs) return;
        this.stopBeating?.();
        this.stopBeating = every(this.process, (this.heartbeatMs = heartbeatMs), () => this.beat());
      },
    };
    this.stopBeating = every(this.process, HEARTBEAT_MS, () => this.beat());
    this.receiver = opener(channel);
  }

  /** Runs `arrive` at this end, after all that is already on its way. */
  expect(arrive: () => void): void {
    const { network, inbox } = this;
    inbox.push({ atMs: network.world.nowMs + network.delayMs(), arrive });
    if (!this.reading) this.readLater(0);
  }

  close(reason: string): void {
    if (!this.open) return;
    this.vanish();
    this.peer.expect(() => this.peer.end(reason));
  }

  /** Ends without a word to the peer. */
  vanish(): void {
    this.open = false;
    this.stopBeating?.();
    this.network.ends.delete(this);
  }

  /** Loses the newest part of what is on its way here, and then ends. */
  reset(): void {
    this.loseSome();
    this.expect(() => this.end(LOST));
  }

  loseSome(): void {
    this.inbox.length = Math.floor(this.network.world.random.between(0, this.inbox.length + 1));
  }

  private send(text: string): void {
    const { peer, process } = this;
    if (!this.open) return;
    peer.expect(() => {
      process.world.note(`${process.host} > ${peer.process.host}`, text);
      peer.receiver!.message(decode(peer.schema, text));
    });
  }

  private end(reason: string): void {
    this.close(reason);
    this.receiver?.closed(reason);
  }

  private get cutOff(): boolean {
    return this.network.isCut(this.peer.process.host, this.process.host);
  }

  private readLater(leastMs: number): void {
    const delayMs = Math.max(leastMs, this.inbox[0]!.atMs - this.network.world.nowMs);
    this.reading = true;
    this.process.after(delayMs, () => this.read());
  }

  private read(): void {
    const { inbox, cutOff } = this;
    while (this.open && !cutOff && inbox[0] && inbox[0].atMs <= this.network.world.nowMs + 0.001) {
      this.silentBeats = 0;
      inbox.shift()!.arrive();
    }
    this.reading = false;
    if (this.open && inbox.length > 0) this.readLater(cutOff ? RETRANSMIT_MS : 0);
  }

  private beat(): void {
    if (this.peer.open && this.peer.process.running && !this.cutOff) this.silentBeats = 0;
    if (++this.silentBeats >= MAX_SILENT_BEATS) this.end('the peer was silent');
  }
}

/** Ordered links between hosts. A cut holds up what crosses it, until heartbeats end the link. */
export class Network {
  readonly ends = new Set<End>();
  /** While above zero, some messages take far longer. */
  congestion = 0;
  private readonly cuts = new Set<(from: string, to: string) => boolean>();

  constructor(
    readonly world: World,
    private readonly latencyMs: number,
  ) {}

  delayMs(): number {
    const { random } = this.world;
    const late = this.congestion > 0 && random.chance(0.1);
    return late ? random.between(50, 900) : random.between(0.5, 1.5) * this.latencyMs;
  }

  /** Gives the function that heals it. */
  cut(blocks: (from: string, to: string) => boolean): Cancel {
    this.cuts.add(blocks);
    return () => void this.cuts.delete(blocks);
  }

  get isWell(): boolean {
    return this.cuts.size + this.congestion === 0;
  }

  isCut(from: string, to: string): boolean {
    for (const blocks of this.cuts) if (blocks(from, to)) return true;
    return false;
  }

  reaches(one: string, other: string): boolean {
    return !this.isCut(one, other) && !this.isCut(other, one);
  }

  /** Breaks the links of a host. What was in flight may be lost in both directions. */
  disconnect(host: string, share = 1): void {
    for (const end of [...this.ends]) {
      if (end.process.host !== host || !this.world.random.chance(share)) continue;
      const { peer } = end;
      end.reset();
      peer.reset();
    }
  }

  /** A process has died. Its kernel resets its links, unless the machine went with it. */
  drop(process: Process, silently: boolean): void {
    for (const end of [...this.ends]) {
      if (end.process !== process) continue;
      end.vanish();
      if (silently) end.peer.loseSome();
      else end.peer.reset();
    }
  }

  /** `find` gives who listens at the address when an attempt begins. */
  dialer<In, Out>(
    process: Process,
    schema: Schema<In>,
    find: () => Listener<Out, In> | undefined,
  ): Dial<In, Out> {
    return (opened, failed) => {
      const listener = find();
      if (!listener) return process.after(2 * this.delayMs(), () => failed('connection refused'));
      const near = new End(this, process, schema);
      const far = new End(this, listener.process, listener.schema);
      [near.peer, far.peer] = [far, near];
      let [accepted, greeted] = [false, false];
      const abandon = (): void => {
        near.close(LOST);
        if (!accepted) far.vanish();
      };
      const cancelDeadline = process.after(DIAL_DEADLINE_MS, () => {
        abandon();
        failed('no answer');
      });
      const welcome = (): void => {
        greeted = true;
        cancelDeadline();
        near.attach(opened as Opener<unknown, unknown>);
      };
      const accept = (): void => {
        accepted = true;
        near.expect(welcome);
        far.attach(listener.open as Opener<unknown, unknown>);
      };
      far.expect(() => near.expect(() => far.expect(accept)));
      return () => {
        cancelDeadline();
        if (!greeted) abandon();
      };
    };
  }
}
