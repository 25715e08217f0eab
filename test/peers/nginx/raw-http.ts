// A client and a site that send exactly the given bytes, and read what a proxy makes of them.
import { connect, type Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { startTcpServer } from '../../support/wire.js';

export interface Exchange {
  readonly request: string;
  readonly response: string;
  /** Whether the site closes after its response. */
  readonly closes?: boolean;
  /** The sizes of the pieces in which both are sent, in turn. */
  readonly sizes?: readonly number[];
}

interface Message {
  readonly line: string;
  readonly headers: string[];
  readonly body: string;
  readonly complete: boolean;
}

/** Headers that each proxy sets in its own way. */
const OWN =
  /^(connection|keep-alive|transfer-encoding|content-length|server|date|x-forwarded-\w+|x-real-ip):/;

/** Reads a message as a proxy writes one, with no sloppiness. `rest` is what follows it. */
function read(text: string, unframed: 'empty' | 'open' | 'closed', bodiless = false) {
  const end = text.indexOf('\r\n\r\n');
  if (end < 0) return undefined;
  const [line, ...fields] = text.slice(0, end).split('\r\n');
  const all = fields.map((field) =>
    field.replace(
      /^([^:]*):[ \t]*(.*?)[ \t]*$/s,
      (_, name, value) => `${name.toLowerCase()}: ${value}`,
    ),
  );
  const length = all.find((field) => field.startsWith('content-length:'))?.slice(16);
  let rest = text.slice(end + 4);
  let body = '';
  let complete = bodiless || /^HTTP\S+ (1..|[23]04)/.test(line);
  if (!complete && all.includes('transfer-encoding: chunked')) {
    for (let match; !complete && (match = /^([\da-f]+)\r\n/.exec(rest));) {
      const size = parseInt(match[1], 16);
      const next = match[0].length + size + 2;
      if (rest.length < next) break;
      body += rest.slice(match[0].length, next - 2);
      [rest, complete] = [rest.slice(next), size === 0];
    }
  } else if (!complete) {
    const size = Number(length ?? (unframed === 'empty' ? 0 : Infinity));
    [body, rest] = [rest.slice(0, size), rest.slice(size)];
    complete = body.length === size || (size === Infinity && unframed === 'closed');
  }
  // A stable sort keeps the order of headers that have the same name, which is all that matters.
  const headers = all
    .filter((field) => !OWN.test(field))
    .sort((a, b) => a.split(':')[0].localeCompare(b.split(':')[0]));
  return { message: { line: line.trimEnd(), headers, body, complete }, rest };
}

async function sendInPieces(socket: Socket, text: string, sizes: readonly number[] = [Infinity]) {
  for (let at = 0, i = 0; at < text.length && socket.writable; i++) {
    socket.write(text.slice(at, (at += sizes[i % sizes.length])), 'latin1');
    await nextTurn();
  }
}

/** Starts a site. `through` sends one exchange at a time to a proxy that stands in front of it. */
export async function startRawSite() {
  let current: Exchange;
  let seen: Message | undefined;
  const port = await startTcpServer((socket) => {
    let text = '';
    socket.setNoDelay().setEncoding('latin1');
    socket.on('end', () => socket.end());
    socket.on('data', async (piece) => {
      const request = read((text += piece), 'empty');
      if (!request?.message.complete) return;
      [seen, text] = [request.message, request.rest];
      const { response, sizes, closes } = current;
      await sendInPieces(socket, response, sizes);
      if (closes) socket.end();
    });
  });

  async function through(proxyPort: number, exchange: Exchange) {
    [current, seen] = [exchange, undefined];
    const socket = connect({ host: '127.0.0.1', port: proxyPort, noDelay: true });
    const bodiless = /^\s*HEAD /.test(exchange.request);
    let text = '';
    const answer = (state: 'open' | 'closed') =>
      read(text.replace(/^HTTP\/1.1 100 Continue\r\n\r\n/, ''), state, bodiless)?.message;
    void sendInPieces(socket, exchange.request, exchange.sizes);
    const client = await new Promise<Message | undefined>((resolve) => {
      socket.setEncoding('latin1').on('error', () => resolve(answer('open')));
      socket.on('close', () => resolve(answer('closed')));
      socket.on('data', (piece) => {
        text += piece;
        if (answer('open')?.complete) resolve(answer('open'));
      });
    });
    socket.destroy();
    return { site: seen as Message | undefined, client };
  }

  return { port, through };
}

export type Outcome = Awaited<ReturnType<Awaited<ReturnType<typeof startRawSite>>['through']>>;
