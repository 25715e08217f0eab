import { shown } from '../../../shared/text/words.js';
import { explainLogFault } from '../access-log/log-health.js';
import type { WatchedContext } from '../front-end.js';
import { type Accepted, AccessLogTail } from './access-log.js';
import type { XraySettings } from './settings.js';

const WARN_EVERY_MS = 60_000;

/** This learns of connections from the program's access log. */
export class Connections {
  /** This says why the log can't be read, and is undefined while it can. */
  fault: string | undefined;
  private tail: AccessLogTail | undefined;
  private atBacklog = true;
  private warnedAtMs = -Infinity;

  constructor(
    private readonly dst: string,
    private readonly context: WatchedContext,
    private readonly connected: (email: string) => void,
  ) {}

  async follow(settings: XraySettings): Promise<void> {
    if (this.tail?.path !== settings.accessLog) {
      await this.close();
      this.tail =
        settings.accessLog === undefined ? undefined : new AccessLogTail(settings.accessLog);
      this.atBacklog = true;
    }
    if (!this.tail) return;
    try {
      const lines = await this.tail.read();
      if (!this.atBacklog) for (const line of lines) this.opened(line);
      this.atBacklog = false;
    } catch (error) {
      this.context.log.debug(explainLogFault(error));
    }
  }

  async close(): Promise<void> {
    await this.tail?.close();
  }

  private opened({ email, destination }: Accepted): void {
    this.connected(email);
    this.context.gate.check({ uid: email, dst: destination, probe: true }, (outcome) => {
      if (outcome.ok || outcome.reason !== 'denied') return;
      if (performance.now() - this.warnedAtMs < WARN_EVERY_MS) return;
      this.warnedAtMs = performance.now();
      this.context.log.warn({ uid: email, dst: this.dst }, `a rule denies ${shown(destination)}`);
    });
  }
}
