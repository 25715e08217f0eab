import type { Refusal } from '../../gate.js';
import { type FrontEndContext, flushed, probe } from '../front-end.js';
import { RunningTotals } from '../running-totals.js';
import { CommandRefused, type Manager, type PortKey, type PortList } from './manager.js';
import type { PortSockets } from './port-sockets.js';

/** ss-server reports its total every 5 s, so a port whose total stands this long is idle. */
export const QUIET_MS = 6000;
/** A total this recent is taken as final, as waiting for the next costs 5 s more of traffic. */
const FRESH_MS = 1000;

const NO_METHODS =
  "this manager does not tell a port's method, so a port that is removed comes back with the " +
  "manager's. Give all ports that method";
const METHOD_REPLACED =
  "a port is back with the manager's method. If it had another, remove it and add it with that one";

type PortChanges = { close: Map<string, string>; open: string[] };
type Remote = Pick<Manager, 'snapshot' | 'add' | 'remove'>;

export class ManagedPorts {
  private readonly totals: RunningTotals;
  private readonly checkpointKey: string;
  /** A port that this agent removes is on disk here before it goes, and until it is back. */
  private readonly removed: Map<string, PortKey>;
  /** These maps say when each open port's total last grew, and since when it has been refused. */
  private readonly grewAtMs = new Map<string, number>();
  private refusedAtMs = new Map<string, number>();
  private warnedOfMethods = false;

  constructor(
    name: string,
    private readonly dst: string,
    private readonly manager: Remote,
    private readonly context: Pick<FrontEndContext, 'gate' | 'log'> & { sockets?: PortSockets },
    private readonly nowMs: () => number = () => performance.now(),
  ) {
    this.totals = new RunningTotals(context.gate, `shadowsocks:${name}`);
    this.checkpointKey = `shadowsocks-removed:${name}`;
    const saved = context.gate.getCheckpoint(this.checkpointKey) ?? '[]';
    this.removed = new Map(JSON.parse(saved) as [string, PortKey][]);
  }

  /** It returns the errors of single ports. The gate must be ready. */
  async poll(): Promise<unknown[]> {
    const snapshot = await this.manager.snapshot();
    this.count(snapshot);
    if (!this.warnedOfMethods && [...snapshot.keys.values()].some(({ method }) => !method)) {
      this.warnedOfMethods = true;
      this.context.log.warn(NO_METHODS);
    }
    const { close, open } = await this.decide(snapshot);
    const faults: unknown[] = [];
    if (close.size > 0) faults.push(...(await this.close(close)));
    if (open.length > 0) faults.push(...(await this.open(open, snapshot)));
    const uncounted = [...snapshot.keys.keys()].filter((port) => !snapshot.totals.has(port));
    if (uncounted.length > 0) faults.push(`it gives no total for port ${uncounted[0]}`);
    return faults;
  }

  private count({ totals, keys }: PortList): void {
    this.context.sockets?.setPorts(keys.keys());
    for (const [port, down] of totals) {
      const bytes = this.totals.count(port, { uid: port, dst: this.dst }, { down, up: 0 });
      if (bytes === 0) continue;
      this.grewAtMs.set(port, this.nowMs());
      this.context.sockets?.noteCharge(port);
    }
  }

  private async decide({ keys }: PortList): Promise<PortChanges> {
    const ports = [...new Set([...keys.keys(), ...this.removed.keys()])];
    const outcomes = await Promise.all(
      ports.map((uid) => probe(this.context.gate, uid, this.dst, true)),
    );
    const nowMs = this.nowMs();
    const refusedAtMs = new Map<string, number>();
    const close = new Map<string, string>();
    const open: string[] = [];
    outcomes.forEach((outcome, index) => {
      const port = ports[index]!;
      if (outcome.ok && this.removed.has(port)) open.push(port);
      if (outcome.ok || !keys.has(port)) return;
      refusedAtMs.set(port, this.refusedAtMs.get(port) ?? nowMs);
      const grewAtMs = this.grewAtMs.get(port) ?? -Infinity;
      // Once `live_cut` has closed the connections, waiting for their last bytes costs nothing.
      const awaitsTotal =
        grewAtMs < refusedAtMs.get(port)! && this.context.sockets?.wasCuttableSince(port, grewAtMs);
      const quiet = nowMs - refusedAtMs.get(port)! >= QUIET_MS;
      // Removing a port loses its unreported bytes, so it goes just after a report, or when idle.
      if ((nowMs - grewAtMs <= FRESH_MS && !awaitsTotal) || (quiet && isAboutUser(outcome))) {
        close.set(port, outcome.reason);
      }
    });
    this.refusedAtMs = refusedAtMs;
    return { close, open };
  }

  private async close(reasons: ReadonlyMap<string, string>): Promise<unknown[]> {
    // Deciding may have taken a while, in which totals grow and passwords change.
    const snapshot = await this.manager.snapshot();
    this.count(snapshot);
    const ports = [...reasons.keys()].filter((port) => snapshot.keys.has(port));
    for (const port of ports) this.removed.set(port, snapshot.keys.get(port)!);
    await this.save();
    return eachInTurn(ports, async (port) => {
      await this.manager.remove(port);
      this.totals.forget(port);
      this.grewAtMs.delete(port);
      this.context.log.info({ port, reason: reasons.get(port) }, 'removed a shadowsocks port');
    });
  }

  private async open(ports: readonly string[], { keys, totals }: PortList): Promise<unknown[]> {
    // A port that is there already was added by someone else, or just before a crash.
    const absent = new Set(ports.filter((port) => !keys.has(port) && !totals.has(port)));
    for (const port of absent) this.totals.forget(port);
    await flushed(this.context.gate);
    const faults = await eachInTurn(ports, async (port) => {
      const key = this.removed.get(port)!;
      if (absent.has(port)) await this.manager.add(port, key);
      this.removed.delete(port);
      this.context.log.info({ port }, 'a shadowsocks port is back');
      if (absent.has(port) && !key.method) this.context.log.warn({ port }, METHOD_REPLACED);
    });
    await this.save();
    return faults;
  }

  private save(): Promise<void> {
    const { gate } = this.context;
    gate.setCheckpoint(this.checkpointKey, JSON.stringify([...this.removed]));
    return flushed(gate);
  }
}

/** Other refusals, such as a lost master's, close only ports that go on moving bytes. */
function isAboutUser({ reason }: Refusal): boolean {
  return reason === 'quota' || reason === 'denied' || reason === 'account';
}

/** A port that fails does not hold up the others, unless ss-manager itself is gone. */
async function eachInTurn(
  ports: readonly string[],
  act: (port: string) => Promise<void>,
): Promise<unknown[]> {
  const faults: unknown[] = [];
  for (const port of ports) {
    await act(port).catch((error: unknown) => faults.push(error));
    if (faults.length > 0 && !(faults.at(-1) instanceof CommandRefused)) break;
  }
  return faults;
}
