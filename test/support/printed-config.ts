import { vi } from 'vitest';
import { configCommand } from '../../cli/commands/config.js';

/** What `weir config` prints, without the cost of a process. */
export function printToolConfig(...args: string[]) {
  const print = vi.spyOn(console, 'log').mockImplementation(() => {});
  try {
    const command = configCommand();
    for (const tool of command.commands) tool.exitOverride().configureOutput({ writeErr() {} });
    command.parse(args, { from: 'user' });
    return print.mock.calls.join('\n');
  } finally {
    print.mockRestore();
  }
}

export function printNginxConfig(...args: string[]) {
  return printToolConfig('nginx', ...args);
}
