import type { Logger } from 'pino';
import type { Cancel, Clock } from '../../shared/clock.js';
import type { Endpoint } from '../../shared/config/types.js';
import { invariant } from '../../shared/invariant.js';
import type { Channel, Dial, Receiver } from '../../shared/link/channel.js';
import { HEARTBEAT_MS } from '../../shared/link/connection.js';
import { formatEndpoint } from '../../shared/net/address.js';
import { VERSION } from '../../shared/version.js';
import { ACCOUNTS_FEATURE } from '../../shared/wire/accounts.js';
import { PARTITIONS_FEATURE, type MasterList } from '../../shared/wire/masters.js';
import { WILDCARD_SCOPE } from '../../shared/wildcard-scope.js';
import {
  PACE_FEATURE,
  type FromAgent,
  type Redirect,
  type ToAgent,
  type Welcome,
} from '../../shared/wire/agent.js';
import { ZONE_FEATURES } from '../../shared/wire/shares.js';

const FIRST_RETRY_MS = 50;
/** This is short, because a master that has just started holds grants back until its agents return. */
const SLOWEST_RETRY_MS = 1000;
const WELCOME_WAIT_MS = 5000;

export interface UplinkServer {
  readonly endpoint: Endpoint;
  readonly dial: Dial<ToAgent, FromAgent>;
}

export type MasterMessage = Exclude<ToAgent, { type: 'welcome' | 'redirect' }>;

export interface UplinkListener {
  /** Among many masters, the uplink is for the one with this id. */
  readonly master?: string;
  /** A server has sent this list in place of a welcome. */
  masters(list: MasterList): void;
  digest(): string | null;
  welcomed(send: (message: FromAgent) => void, welcome: Welcome): void;
  message(message: MasterMessage): void;
  unlinked(): void;
}

/** The uplink looks for the master among the listed servers whenever it has no link. */
export class Uplink {
  /** This is set only while a server has welcomed this agent. */
  master: Endpoint | undefined;

  private channel: Channel<FromAgent> | undefined;
  private cancel: Cancel = () => {};
  /** These places in the server list are still to be tried in this round. */
  private untried: number[] = [];
  private readonly tried = new Set<number>();
  private lost: number | null = null;
  /** A server holds back an agent that names a lost master, so only the first round names it. */
  private roundsSinceLoss = 0;
  private retryMs = FIRST_RETRY_MS;
  private readonly loggedReasons = new Map<number, string>();

  constructor(
    private readonly servers: readonly UplinkServer[],
    private readonly listener: UplinkListener,
    private readonly parts: { clock: Clock; log: Logger; random: () => number; workerOf?: string },
  ) {}

  /** Servers are tried in index order, but the one just lost goes last, as it may be frozen. */
  start(): void {
    const places = this.servers.map((_, place) => place);
    this.untried = places.sort((a, b) => Number(a === this.lost) - Number(b === this.lost));
    this.tried.clear();
    this.roundsSinceLoss++;
    this.tryNext();
  }

  restart(reason: string): void {
    this.stop(reason);
    this.retryLater();
  }

  stop(reason: string): void {
    this.channel?.close(reason);
    this.forgetLink();
  }

  private tryNext(): void {
    const place = this.untried.shift();
    if (place === undefined) return this.retryLater();
    this.tried.add(place);
    this.cancel = this.servers[place]!.dial(
      (channel) => this.opened(place, channel),
      (reason) => this.failed(place, reason),
    );
  }

  private retryLater(): void {
    const delayMs = this.retryMs * (0.5 + this.parts.random() / 2);
    this.retryMs = Math.min(SLOWEST_RETRY_MS, this.retryMs * 2);
    this.cancel = this.parts.clock.after(delayMs, () => this.start());
  }

  private opened(place: number, channel: Channel<FromAgent>): Receiver<ToAgent> {
    const { clock, log } = this.parts;
    const { endpoint } = this.servers[place]!;
    const giveUp = (reason: string): void => {
      channel.close(reason);
      this.failed(place, reason);
    };
    this.channel = channel;
    this.cancel = clock.after(WELCOME_WAIT_MS, () => giveUp('it is not ready for agents'));
    const listed = this.servers.length > 1;
    channel.send({
      type: 'hello',
      listed,
      lost: this.roundsSinceLoss === 1 ? this.lost : null,
      digest: this.listener.digest(),
      master: this.listener.master,
      receipts: true,
      release: VERSION,
      workerOf: this.parts.workerOf,
      features: [
        ...ZONE_FEATURES,
        PARTITIONS_FEATURE,
        ACCOUNTS_FEATURE,
        WILDCARD_SCOPE,
        PACE_FEATURE,
      ],
    });
    return {
      message: (message) => {
        if (message.type === 'masters' && !this.master) {
          channel.close('the agent has the list of masters');
          this.forgetLink();
          this.retryLater();
          return this.listener.masters(message);
        }
        const isOpening = message.type === 'welcome' || message.type === 'redirect';
        invariant(isOpening !== !!this.master, 6, `"${message.type}" out of turn`);
        if (message.type === 'time') channel.pace?.(message.paceMs ?? HEARTBEAT_MS);
        if (message.type === 'redirect') {
          this.prefer(message);
          giveUp(`the master is ${formatEndpoint(message)}`);
        } else if (message.type === 'welcome') {
          this.cancel();
          // A link that ends at once, again and again, still backs off.
          this.cancel = clock.after(SLOWEST_RETRY_MS, () => (this.retryMs = FIRST_RETRY_MS));
          this.master = endpoint;
          this.loggedReasons.clear();
          log.info({ server: formatEndpoint(endpoint) }, 'linked to the master');
          this.listener.welcomed((out) => channel.send(out), message);
        } else this.listener.message(message);
      },
      closed: (reason) => {
        if (!this.master) return this.failed(place, reason);
        log.warn({ server: formatEndpoint(endpoint), reason }, 'lost the link to the master');
        this.lost = place;
        this.roundsSinceLoss = 0;
        this.forgetLink();
        this.retryLater();
      },
    };
  }

  private prefer({ place, host, port }: Redirect): void {
    const named = this.servers.findIndex(({ endpoint: e }) => e.host === host && e.port === port);
    const next = named >= 0 ? named : place;
    if (next >= this.servers.length || this.tried.has(next)) return;
    this.untried = [next, ...this.untried.filter((other) => other !== next)];
  }

  private failed(place: number, reason: string): void {
    if (this.loggedReasons.get(place) !== reason) {
      const server = formatEndpoint(this.servers[place]!.endpoint);
      this.parts.log.warn({ server, reason }, 'cannot link to this server; trying on');
      this.loggedReasons.set(place, reason);
    }
    this.forgetLink();
    this.tryNext();
  }

  private forgetLink(): void {
    this.cancel();
    this.channel = undefined;
    if (!this.master) return;
    this.master = undefined;
    this.listener.unlinked();
  }
}
