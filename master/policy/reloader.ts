import type { Logger } from 'pino';
import { loadMasterConfig } from '../../shared/config/master.js';
import type { MasterConfig } from '../../shared/config/types.js';
import { warnOfRestart } from '../../shared/daemon/run.js';
import { watchFile, type Watch } from '../../shared/daemon/watch.js';
import { Failure, messageOf } from '../../shared/failure.js';
import type { Policy } from './policy.js';
import { loadPolicy } from './rules-file.js';

/** The rules and zones are reloaded on request or on change. A bad file changes nothing. */
export class Reloader {
  /** The error of a failed reload stays until another reload succeeds. */
  error: string | undefined;
  loadedAtMs = Date.now();
  rulesFile: string;
  /** This is the last policy that was loaded well. */
  policy!: Policy;

  private install: ((policy: Policy) => void) | undefined;
  private changedEarly = false;
  private watch: Watch | undefined;
  private running: Promise<unknown> = Promise.resolve();
  private next: Promise<Policy> | undefined;

  constructor(
    private readonly config: MasterConfig,
    private readonly log: Logger,
  ) {
    this.rulesFile = config.rulesFile;
  }

  /** The watch starts first, so that no change falls between it and the read. */
  async loadFirst(): Promise<void> {
    await this.watchRules();
    this.policy = await loadPolicy(this.rulesFile, this.config, this.log);
  }

  /** From now on each new policy goes to `install`. */
  deliverTo(install: (policy: Policy) => void): void {
    this.install = install;
    if (this.changedEarly) this.changed();
    this.changedEarly = false;
  }

  /** One reload runs at a time, and later callers share the next. A failure is logged here. */
  reload(): Promise<Policy> {
    this.next ??= this.running.then(() => {
      this.next = undefined;
      return this.load();
    });
    this.running = this.next.catch(() => {});
    return this.next;
  }

  async close(): Promise<void> {
    await this.running;
    await this.watch?.close();
  }

  private changed(): void {
    if (this.install) this.reload().catch(() => {});
    else this.changedEarly = true;
  }

  private async watchRules(): Promise<void> {
    await this.watch?.close();
    if (!this.config.watchRules) return;
    this.watch = await watchFile(this.rulesFile, () => this.changed(), this.log);
  }

  private async load(): Promise<Policy> {
    const { config, log } = this;
    try {
      const fresh = loadMasterConfig(config.file).config;
      const { zones, wildcardScope, accountsRequired } = fresh;
      const policy = await loadPolicy(
        fresh.rulesFile,
        { ...config, zones, wildcardScope, accountsRequired },
        log,
      );
      warnOfRestart(
        config,
        fresh,
        ['zones', 'rulesFile', 'wildcardScope', 'accountsRequired'],
        log,
      );
      this.policy = policy;
      this.install?.(policy);
      this.error = undefined;
      this.loadedAtMs = Date.now();
      log.info({ digest: policy.rulesDigest, rules: policy.rules.size }, 'rules reloaded');
      if (fresh.rulesFile !== this.rulesFile) {
        this.rulesFile = fresh.rulesFile;
        await this.watchRules();
      }
      return policy;
    } catch (error) {
      this.error = messageOf(error);
      log.error(`not reloaded, so nothing has changed:\n${this.error}`);
      throw new Failure(this.error);
    }
  }
}
