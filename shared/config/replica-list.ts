import { formatEndpoint } from '../net/address.js';
import { type Place, Problems } from '../text/problems.js';
import { readOptions, splitStatement, valueOf } from '../text/statement.js';
import { type Token, Tokenizer } from '../text/tokenizer.js';
import { parseInteger, parsePort } from '../text/values.js';
import type { Server } from './types.js';
import { parseHost } from './values.js';

const MAX_SERVERS = 64;
const MAX_INDEX = 65_535;
const MAX_ENTRY_TOKENS = 16;

const FORM = { name: 'a server', values: ['index', 'host', 'port'], options: {} };

export function parseServerIndex(text: string): number {
  return parseInteger(text, 'a server index', 0, MAX_INDEX);
}

/** The servers come in index order. It throws SourceErrors with all that is wrong. */
export function parseReplicaList(text: string, file: string): Server[] {
  const errors = new Problems(file);
  const tokens = new Tokenizer(text, errors);
  const servers: Server[] = [];
  const places = new Map<string, Place>();
  for (let entries = 0, head; (head = tokens.peek()); entries++) {
    if (entries === MAX_SERVERS) {
      errors.add(head, `a replica list has at most ${MAX_SERVERS} servers`);
      break;
    }
    const server = readServer(head, takeEntry(tokens), errors);
    if (!server) continue;
    for (const name of [`index ${server.index}`, formatEndpoint(server)]) {
      const earlier = places.get(name);
      if (earlier) errors.add(head, `${name} is already listed at line ${earlier.line}`);
      else places.set(name, head);
    }
    servers.push(server);
  }
  errors.throwIfAny();
  return servers.sort((a, b) => a.index - b.index);
}

/** An entry ends where the next starts: at a number that a host follows. */
function takeEntry(tokens: Tokenizer): Token[] {
  const isNumber = (token: Token | undefined): boolean => /^\d+$/.test(token?.text ?? '0');
  const entry = [tokens.take()!];
  for (let next; (next = tokens.peek()) && entry.length < MAX_ENTRY_TOKENS;) {
    const complete = entry.length >= FORM.values.length;
    const after = tokens.peek(1);
    const startsEntry = isNumber(next) && !isNumber(after);
    if (complete ? next.startsLine || startsEntry : next.startsLine && startsEntry) break;
    entry.push(tokens.take()!);
  }
  return entry;
}

function readServer(head: Token, entry: Token[], errors: Problems): Server | undefined {
  const parts = splitStatement(head, entry, FORM, errors);
  if (!parts) return undefined;
  readOptions(parts.options, FORM.options, FORM.name, errors);
  const index = valueOf(parts.values[0]!, parseServerIndex, errors);
  const host = valueOf(parts.values[1]!, parseHost, errors);
  const port = valueOf(parts.values[2]!, parsePort, errors);
  return index === undefined || !host || !port ? undefined : { index, host, port };
}
