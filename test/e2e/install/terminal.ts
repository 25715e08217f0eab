import { symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { TEST_CLOCK_ENV } from '../../support/date.js';
import { freePort, isFree } from '../../support/ports.js';
import { Child, run, WEIR } from '../../support/process.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';

/** Gives the first of `count` free ports in a row. */
export async function freePorts(count: number): Promise<number> {
  for (;;) {
    const first = await freePort();
    const others = Array.from({ length: count - 1 }, (_, index) => isFree(first + index + 1));
    if ((await Promise.all(others)).every(Boolean)) return first;
  }
}

/** A shell with `weir` on its path, as a user has it. Its daemons end with the test. */
export class Terminal {
  private cwd = scratch();
  private readonly env;
  private readonly daemons: Child[] = [];

  constructor(program = WEIR) {
    symlinkSync(program, join(this.cwd, 'weir'));
    this.env = { ...TEST_CLOCK_ENV, PATH: `${this.cwd}${delimiter}${process.env.PATH}` };
  }

  /** All that the daemons have written. */
  get output() {
    return this.daemons.map((daemon) => daemon.output).join('');
  }

  /** Runs a command that must succeed, and gives its output. */
  async run(command: string) {
    const moves = command.startsWith('cd ');
    const result = await run('sh', ['-ec', moves ? `${command}; pwd` : command], this.options);
    expect(result.status, `${command}\n${result.stderr}`).toBe(0);
    if (moves) this.cwd = result.stdout.trim();
    return result.stdout;
  }

  /** Runs a command that ends with `&`, until it has said `ready`. */
  async start(command: string, ready: string) {
    const daemon = new Child('sh', ['-c', `exec ${command.replace(/&$/, '')}`], this.options);
    this.daemons.push(daemon);
    onTestFinished(async () => void (await daemon.kill()));
    await until(command, () => !daemon.running || daemon.output.includes(ready), 60_000);
    expect(daemon.running, daemon.output).toBe(true);
  }

  /** Ends the daemons that were started here. */
  async stop(signal: NodeJS.Signals = 'SIGTERM') {
    await Promise.all(this.daemons.splice(0).map((daemon) => daemon.kill(signal)));
  }

  private get options() {
    return { cwd: this.cwd, env: this.env };
  }
}
