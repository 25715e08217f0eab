import { setImmediate as nextTurn } from 'node:timers/promises';
import type { XrayConfig } from '../../../shared/config/types.js';
import { shown } from '../../../shared/text/words.js';
import type { Refusal } from '../../gate.js';
import { explainLogFault } from '../access-log/log-health.js';
import { probe, type WatchedContext } from '../front-end.js';
import type { Ends } from '../live-cut/ends.js';
import { type Accepted, AccessLogTail } from './access-log.js';
import { hostOf, portRangesOf, type XraySettings } from './settings.js';

/** A line does not say which port the client came to, so each possible one is tried. */
export const MAX_PORTS_A_LINE = 64;
const LINES_A_TURN = 200;
const WARN_EVERY_MS = 60_000;
/** This is long enough to close a deleted user's connections. A panel may add the user later. */
const DELETED_FOR_MS = 10_000;
/** No rule names this destination, so the default rule decides on it. */
const UNNAMED = 'unnamed.invalid';

/** This learns of connections from the program's access log, and hands them to `live_cut`. */
export class Connections {
  /** This says why `live_cut` learns of no connections, and is undefined while it does. */
  fault: string | undefined;
  private readonly proxy: string;
  private tail: AccessLogTail | undefined;
  private atBacklog = true;
  private warnedAtMs = -Infinity;
  private readonly deletedAtMs = new Map<string, number>();

  constructor(
    private readonly config: XrayConfig,
    private readonly context: WatchedContext,
    private readonly connected: (email: string) => void,
  ) {
    this.proxy = `xray ${config.file}`;
    context.liveCut?.revokeIf(
      this.proxy,
      ({ uid, note }) => this.isDeleted(uid) || (note !== undefined && this.denies(uid, note)),
    );
  }

  noticeEdit(before: XraySettings, after: XraySettings): void {
    for (const email of this.deletedAtMs.keys()) {
      if (after.users.has(email) || !this.isDeleted(email)) this.deletedAtMs.delete(email);
    }
    for (const email of before.users.keys()) {
      if (!after.users.has(email)) this.deletedAtMs.set(email, performance.now());
    }
  }

  async follow(settings: XraySettings): Promise<void> {
    const lines = await this.read(settings.accessLog);
    if (!lines) return;
    // The lines that were there at first may be from an earlier run of the program.
    if (!this.atBacklog) for (const line of lines) this.opened(line);
    if (this.context.liveCut) await this.watch(this.atBacklog ? latestOf(lines) : lines, settings);
    this.atBacklog = false;
  }

  async close(): Promise<void> {
    await this.tail?.close();
  }

  private async read(path: string | undefined): Promise<Accepted[] | undefined> {
    if (this.tail?.path !== path) {
      await this.close();
      this.tail = path === undefined ? undefined : new AccessLogTail(path);
      this.atBacklog = true;
    }
    let cause: string | undefined;
    const lines = await this.tail?.read().catch((error) => void (cause = explainLogFault(error)));
    if (this.tail?.missing) cause ??= 'there is no such file';
    this.fault = this.context.liveCut && cause && `live_cut cannot read ${path}: ${cause}`;
    return lines;
  }

  private opened({ email, destination, client }: Accepted): void {
    this.connected(email);
    // Only live_cut can close one address's connections, so without it the agent warns of a limit.
    if (!this.context.liveCut) void probe(this.context.gate, email, this.config.dst, true);
    if (performance.now() - this.warnedAtMs < WARN_EVERY_MS) return;
    if ((client && this.context.liveCut) || !this.denies(email, destination)) return;
    this.warnedAtMs = performance.now();
    this.context.log.warn(
      { uid: email },
      `a rule denies ${shown(destination)}, but only live_cut closes connections, and only of TCP`,
    );
  }

  private async watch(lines: readonly Accepted[], settings: XraySettings): Promise<void> {
    const { dst } = this.config;
    // A socket is judged once it is watched, so whatever may keep it open must be known first.
    const [good, refused]: [Accepted[], Accepted[]] = [[], []];
    for (const line of lines) {
      const isRefused =
        this.refusalOf(line.email, dst) || this.denies(line.email, line.destination);
      (isRefused ? refused : good).push(line);
    }
    for (const [index, line] of [...good, ...refused].entries()) {
      if (index % LINES_A_TURN === LINES_A_TURN - 1) await nextTurn();
      const { client, email: uid, destination: note } = line;
      if (!client) continue;
      for (const { listener, estimate } of listenersOf(line, settings)) {
        const ends = { client, listener };
        this.context.liveCut!.watch({ proxy: this.proxy, ends, uid, dst, note, estimate });
      }
    }
  }

  private isDeleted(email: string): boolean {
    return performance.now() - (this.deletedAtMs.get(email) ?? -Infinity) < DELETED_FOR_MS;
  }

  /**
   * No byte counts under a destination, so its quotas mean nothing here. Neither does a default
   * DENY, which would close every connection of users whom a rule for the front end's DST admits.
   */
  private denies(uid: string, destination: string): boolean {
    const isDenied = (dst: string): boolean => this.refusalOf(uid, dst)?.reason === 'denied';
    return isDenied(destination) && !isDenied(UNNAMED);
  }

  /** This gives only a refusal that the gate knows of at once. */
  private refusalOf(uid: string, dst: string): Refusal | undefined {
    let refusal: Refusal | undefined;
    const withdraw = this.context.gate.check({ uid, dst, probe: true }, (outcome) => {
      if (!outcome.ok) refusal = outcome;
    });
    withdraw?.();
    return refusal;
  }
}

/** Most old lines are of closed connections, and one for each client and user finds the rest. */
function latestOf(lines: readonly Accepted[]): Accepted[] {
  const keyOf = ({ client, email }: Accepted): string => `${client?.host} ${client?.port} ${email}`;
  return [...new Map(lines.map((line) => [keyOf(line), line])).values()];
}

function listenersOf(
  { tag, email }: Accepted,
  { document, users }: XraySettings,
): { listener: Ends['listener']; estimate: boolean }[] {
  const logins = users.get(email);
  const found: ReturnType<typeof listenersOf> = [];
  for (const inbound of document.inbounds) {
    if (tag === undefined ? logins?.size && !logins.has(inbound.tag) : inbound.tag !== tag)
      continue;
    // With the Vision flow, Xray adds a download to its counters only when it ends. A user whom a
    // panel has added through the API may have that flow too.
    const flow = logins?.get(inbound.tag)?.flow;
    const estimate = flow?.includes('vision') ?? inbound.protocol === 'vless';
    for (const { first, last } of portRangesOf(inbound.port)) {
      for (let port = first; port <= last && found.length < MAX_PORTS_A_LINE; port++) {
        found.push({ listener: { host: hostOf(inbound.listen), port }, estimate });
      }
    }
  }
  return found;
}
