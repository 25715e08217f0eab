import { loadAgentConfig } from '../../shared/config/agent.js';
import { withoutReferences } from '../../shared/config/environment.js';
import { SourceErrors } from '../../shared/text/problems.js';
import { asToken } from '../../shared/text/tokenizer.js';
import type { Settings } from './api.js';
import { invalidArgument } from './arguments.js';

/** Settings stand for a file of this name in the current folder, where their paths start. */
const SOURCE = 'settings';
const PLACE = /^settings:(\d+):\d+/;

/**
 * This reads settings by writing them as a config, one directive a line, so that both forms have
 * the same values and checks. Messages name the setting in place of the line.
 */
export function loadSettings(settings: Settings): ReturnType<typeof loadAgentConfig> {
  const directives = Object.entries(settings).flatMap(([name, value]: [string, unknown]) =>
    value === undefined ? [] : valuesOf(name, value).map((text) => ({ name, text })),
  );
  const nameSetting = (message: string): string =>
    message.replace(PLACE, (_, line: string) => `${SOURCE}.${directives[Number(line) - 1]!.name}`);
  const text = directives.map(({ name, text }) => `${name} ${text}`).join('\n');
  try {
    // A program can read its environment itself, so its settings are taken as they are.
    const { config, warnings, variables } = loadAgentConfig(SOURCE, withoutReferences(text));
    return { config: { ...config, file: SOURCE }, warnings: warnings.map(nameSetting), variables };
  } catch (error) {
    throw error instanceof SourceErrors ? new SourceErrors(error.lines.map(nameSetting)) : error;
  }
}

/**
 * This returns what follows the directive's name, once for each line that the setting stands for.
 */
function valuesOf(name: string, value: unknown): string[] {
  if (!/^\w+$/.test(name)) throw invalidArgument('a setting', 'named like a directive', name);
  const items = [value].flat().map((item) => textOf(name, item));
  if (name === 'zone' || name === 'main_server_transport') return items;
  if (Array.isArray(value) && name !== 'main_server_address') {
    throw invalidArgument(`${SOURCE}.${name}`, 'a single value', value);
  }
  // A value is always quoted, so that it is never read as another directive.
  const token = asToken(items.join(','));
  return [token.startsWith('"') ? token : `"${token}"`];
}

function textOf(name: string, value: unknown): string {
  if (typeof value === 'boolean') return value ? 'on' : 'off';
  if (typeof value === 'number') return value === Infinity ? 'unlimited' : String(value);
  if (typeof value === 'string' && !/[\r\n\u0085\u2028\u2029]/.test(value)) return value;
  throw invalidArgument(`${SOURCE}.${name}`, 'one line of text, a number or a boolean', value);
}
