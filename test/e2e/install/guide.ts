// Runs the code blocks of a page in docs/guides/, one after another, as its reader would.
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { scratch } from '../../support/scratch.js';
import { ROOT } from '../../support/tree.js';
import { Terminal } from './terminal.js';

/** Each text of the guide, and what stands for it in a test. */
type Changes = Record<string, string | number>;

const escaped = (text: string) => text.replace(/[.*+?^${}()|[\]\\]/g, '\\$&');

/** Its /etc, /usr/local and /var are in a scratch folder. */
export class Machine {
  readonly root = scratch();
  readonly terminal = new Terminal();

  constructor(readonly changes: Changes = {}) {
    for (const folder of ['etc/nginx/conf.d', 'var/backups', 'var/log/nginx', 'usr/local/etc/xray'])
      mkdirSync(this.path(folder), { recursive: true });
  }

  path(path: string) {
    return join(this.root, path);
  }

  /** Gives a text of the guide with this machine's paths, addresses and ports. */
  adapt(text: string) {
    const texts = [
      '(?<![\\w.])/(?=etc/|usr/local/|var/)',
      ...Object.keys(this.changes).map(escaped),
    ];
    // One pass, so that a port that was put in is not taken for one of the guide's.
    return text.replace(new RegExp(texts.join('|'), 'g'), (found) =>
      found === '/' ? `${this.root}/` : `${this.changes[found]}`,
    );
  }

  async runScript(script: string) {
    for (const command of this.adapt(script).split(/^(cd .*|.*[^&]&)$/m)) {
      if (command.trim() === '') continue;
      if (!command.endsWith('&')) await this.terminal.run(command);
      else await this.terminal.start(command, command.includes('local') ? 'linked' : 'listening');
    }
  }

  /** Repeats each command until it prints what the guide shows, because usage arrives a moment late. */
  async runTranscript(transcript: string) {
    let output = '';
    for (const part of this.adapt(transcript).split(/^\$ /m).slice(1)) {
      const [command, ...shown] = part.trimEnd().split('\n');
      await vi.waitFor(
        async () => {
          output = await this.terminal.run(`{ ${command}\n} 2>&1`);
          expect(output.replace(/[ \r]+/g, ' '), command).toMatch(patternOf(shown));
        },
        { timeout: 30_000, interval: 100 },
      );
    }
    return output;
  }
}

/** Output may differ from the guide in its spacing and its times of day, and wherever the guide has "...". */
function patternOf(lines: string[]) {
  const parts = lines.map((line) =>
    line.trim() === '...'
      ? '(.*\\n)*'
      : `${escaped(line.replace(/ +/g, ' '))
          .replaceAll(escaped('...'), '.*')
          .replace(/\d{4}-\d\d-\d\dT(?!00:00:00)[\d:]{8}Z/g, '[\\dT:-]+Z')} ?\\n`,
  );
  return new RegExp(`^${parts.join('')}$`);
}

/** A test that leaves one of the guide's blocks out fails. */
export class Guide {
  private readonly blocks;

  constructor(name: string) {
    const page = readFileSync(join(ROOT, 'docs/guides', name), 'utf8');
    this.blocks = Array.from(page.matchAll(/^```(\w*)\n([^]*?)^```/gm), ([, language, code]) => ({
      language,
      code,
    }));
    onTestFinished(({ task }) => {
      if (task.result?.state !== 'fail') expect(this.blocks).toEqual([]);
    });
  }

  /** Gives the next block, for a test that cannot run it as it stands. It must contain `text`. */
  take(text: string) {
    const block = this.blocks.shift();
    expect(block?.code).toContain(text);
    return block!;
  }

  /** Runs the next block, which must contain `text`, on each machine. Gives a transcript's last output. */
  async run(text: string, ...machines: Machine[]) {
    const { language, code } = this.take(text);
    const outputs = await Promise.all(
      machines.map((one) =>
        language === 'console' ? one.runTranscript(code) : one.runScript(code),
      ),
    );
    return outputs[0] ?? '';
  }
}
