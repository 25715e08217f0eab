import { resolve } from 'node:path';
import { Command, Option } from 'commander';
import { applyEdits, format, modify, type Node, parseTree } from 'jsonc-parser';
import { type Addition, gapsOf, USUAL_API, USUAL_LOG } from '../../local/front-ends/xray/gaps.js';
import { withSlashComments } from '../../local/front-ends/xray/json.js';
import { readSettings } from '../../local/front-ends/xray/settings.js';
import { loadAgentConfig } from '../../shared/config/agent.js';
import { listenersOf } from '../../shared/config/own-listeners.js';
import type { AgentConfig, Endpoint, XrayConfig } from '../../shared/config/types.js';
import { parseEndpoint } from '../../shared/config/values.js';
import { Failure } from '../../shared/failure.js';
import { formatEndpoint, isLoopback } from '../../shared/net/address.js';
import { readTextFile } from '../../shared/text/read.js';
import { asArgument } from '../arguments.js';
import { trustsTool } from './in-path.js';
import { localOption } from './options.js';
import { lines } from './text.js';

interface Options {
  readonly local: string;
  readonly file?: string;
  readonly api: Endpoint;
  readonly log: string;
  readonly whole?: boolean;
}

/** A rule blocks a port at every destination, which clients could not bear for these. */
const WEB_PORTS = new Set([80, 443]);

const EXAMPLES = `
What only you can add, such as a user's email, is named on standard error.

Examples:
  weir config xray                        what to add, as for a panel's template
  weir config xray --whole > config.new   the file with all of that in it`;

export function xrayCommand(): Command {
  return new Command('xray')
    .description('print what to add to the JSON config of Xray or V2Ray')
    .addOption(localOption())
    .option('--file <file>', 'which xray line of the agent, if it has several')
    .addOption(
      new Option('--api <address>', 'host:port for the API, if the file has none')
        .argParser(asArgument(parseEndpoint))
        .default(USUAL_API, formatEndpoint(USUAL_API)),
    )
    .option('--log <file>', 'the access log for live_cut, if the file has none', USUAL_LOG)
    .option('--whole', 'print the whole file with the additions made')
    .addHelpText('after', EXAMPLES)
    .action((options: Options) => print(loadAgentConfig(options.local).config, options));
}

function print(agent: AgentConfig, { file, api, log, whole }: Options): void {
  const config = chooseFile(agent, file);
  const source = readTextFile(config.file);
  const privatePorts = privatePortsOf(agent);
  const options = { liveCut: agent.liveCut, api, log: config.log ?? resolve(log), privatePorts };
  const gaps = gapsOf(readSettings(config, source), options);
  for (const { additions, sentence } of gaps) {
    if (additions.length === 0) console.error(`${config.file}: ${sentence}`);
  }
  const additions = gaps.flatMap((gap) => gap.additions);
  if (whole) console.log(withAdditions(withSlashComments(source), additions).trimEnd());
  else console.log(additions.length > 0 ? fragmentOf(additions) : '// There is nothing to add.');
}

/** A client of the program comes from this machine, so a proxy that trusts it would believe any name. */
function privatePortsOf(agent: AgentConfig): number[] {
  const trusting = listenersOf(agent)
    .filter(trustsTool)
    .map(({ listen }) => listen);
  return [agent.api, ...agent.servers, ...trusting].flatMap((one) =>
    'port' in one && isLoopback(one.host) && !WEB_PORTS.has(one.port) ? [one.port] : [],
  );
}

function chooseFile({ xray, file }: AgentConfig, wanted: string | undefined): XrayConfig {
  const [config, ...others] = wanted ? xray.filter((one) => one.file === resolve(wanted)) : xray;
  if (!config) {
    const line = `xray ${wanted ? resolve(wanted) : '/usr/local/etc/xray/config.json'}`;
    throw new Failure(`nothing would be counted: ${file} needs a line such as "${line}"`);
  }
  if (others.length > 0) throw new Failure(`${file} has several xray lines; name one with --file`);
  return config;
}

function fragmentOf(additions: readonly Addition[]): string {
  const isInItem = ({ path }: Addition): boolean => path.some((key) => typeof key === 'number');
  const others = additions
    .filter((one) => !isInItem(one))
    .map((one) => (one.index === undefined ? one : { ...one, index: -1 }));
  return lines(
    '// Merge this into the config, and restart the program. Add the items of each list to the',
    "// list that is there. Put the rules before all others, but after the API's own if it has one.",
    ...additions.filter(isInItem).map(({ path: [list, index, key], value }) => {
      return `// In ${list}[${index}], add "${key}": ${JSON.stringify(value)}`;
    }),
    withAdditions('{}', others),
  );
}

/** The text keeps its comments, and is indented anew if anything is added. */
function withAdditions(source: string, additions: readonly Addition[]): string {
  if (additions.length === 0) return source;
  const text = additions.reduce(add, source);
  // The library copies the text for each edit, which takes minutes for thousands of users.
  let [result, done] = ['', 0];
  for (const edit of format(text, undefined, { insertSpaces: true, tabSize: 2 })) {
    result += text.slice(done, edit.offset) + edit.content;
    done = edit.offset + edit.length;
  }
  return result + text.slice(done);
}

/** A key is found in any case, and a null counts as absent. */
function add(text: string, { path, value, index }: Addition): string {
  const found: (string | number)[] = [];
  let node = parseTree(text);
  for (const key of path) {
    const child = childOf(node!, key);
    found.push(child?.key ?? key);
    node = child?.node.type === 'null' ? undefined : child?.node;
    if (!node) break;
  }
  if (node && index !== undefined) {
    return applyEdits(text, modify(text, [...found, index], value, { isArrayInsertion: true }));
  }
  const nested = path
    .slice(found.length)
    .reduceRight((inner, key) => ({ [key]: inner }), index === undefined ? value : [value]);
  return applyEdits(text, modify(text, found, nested, {}));
}

function childOf(
  { children = [] }: Node,
  key: string | number,
): { key: string | number; node: Node } | undefined {
  if (typeof key === 'number') return { key, node: children[key]! };
  const spelt = (property: Node): string => property.children![0]!.value as string;
  const property = children.findLast((one) => spelt(one).toLowerCase() === key.toLowerCase());
  return property && { key: spelt(property), node: property.children![1]! };
}
