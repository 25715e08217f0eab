import { Failure } from '../failure.js';
import type { Place } from '../text/problems.js';
import { shown } from '../text/words.js';
import type { TransportConfig } from './types.js';
import { parseEndpoint, parsePath } from './values.js';

/** The arguments travel in the two fields of a SOCKS5 login. */
const MAX_ARGS_BYTES = 2 * 255;

const values = { NAME: parseName, PROGRAM: parsePath };
const options = { args: parseArgs };

export const CLIENT_TRANSPORT = {
  values,
  options,
  about:
    'Connects through a [pluggable transport](guides/filtered-networks.md), such as obfs4. `args=` has its settings.',
};

export const SERVER_TRANSPORT = {
  values: { ...values, 'HOST:PORT': parseEndpoint },
  options,
  about: 'Also takes links through a [pluggable transport](guides/filtered-networks.md).',
};

type Statement = Place & {
  values: { NAME: string; PROGRAM: string };
  options: { args?: string[] };
};

/** A program without a slash is looked for in `PATH`, as a shell does. */
export function readTransport(
  file: { resolve(path: string): string },
  { values: { NAME, PROGRAM }, options: { args = [] } }: Statement,
): TransportConfig {
  return { name: NAME, program: PROGRAM.includes('/') ? file.resolve(PROGRAM) : PROGRAM, args };
}

function parseName(text: string): string {
  if (/^[a-z_]\w*$/i.test(text)) return text;
  throw new Failure(`${shown(text)} is not the name of a transport, such as obfs4`);
}

/**
 * This reads `KEY=VALUE,…` as a server's transport prints it. Its backslashes stay, since the same
 * escapes hold where the arguments are passed on. No message shows them, as they may be a key.
 */
function parseArgs(text: string): string[] {
  const args = (text.match(/(\\.|[^\\,])+/g) ?? []).map((arg) =>
    arg.replace(/\\.|;/g, (part) => (part === ';' ? '\\;' : part)),
  );
  if (args.length === 0 || !args.every((arg) => /^[\w-]+=[ -~]*$/.test(arg))) {
    throw new Failure('expected args=KEY=VALUE,KEY=VALUE in printable ASCII');
  }
  if (args.join(';').length <= MAX_ARGS_BYTES) return args;
  throw new Failure(`a transport takes arguments of up to ${MAX_ARGS_BYTES} bytes`);
}
