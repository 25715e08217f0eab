// Node's own `autoSelectFamily` gives up each address but the last after 250 ms, so a slow site with
// a broken IPv6 address is never reached. Here earlier attempts go on while later ones start, as
// RFC 8305 describes.
import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import {
  connect,
  isIP,
  setDefaultAutoSelectFamilyAttemptTimeout,
  type NetConnectOpts,
  type Socket,
  type TcpNetConnectOpts,
} from 'node:net';
import { codeOf } from '../failure.js';

const NEXT_ADDRESS_MS = 250;
/** This allows for one lost packet, and leaves the next address time before any caller's deadline. */
const SLOW_ADDRESS_MS = 1500;
export const MAX_ADDRESSES = 16;
/** These errors say only that one address family has no route, so any other error tells more. */
const NO_ROUTE = ['ENETUNREACH', 'EHOSTUNREACH', 'EADDRNOTAVAIL', 'EAFNOSUPPORT'];

export type Attempt = (signal: AbortSignal) => Promise<Socket>;

/** This is for clients that open their own sockets, such as `pg`. It holds for the calling thread. */
export function waitForSlowAddresses(): void {
  setDefaultAutoSelectFamilyAttemptTimeout(SLOW_ADDRESS_MS);
}

/**
 * This connects to the first address of a host that answers. `addresses` replaces the look-up.
 * Errors after that are seen by the caller's listeners only, and `signal` has no further effect.
 */
export async function connectToHost(
  options: TcpNetConnectOpts & { readonly host: string },
  signal: AbortSignal,
  addresses?: readonly LookupAddress[],
): Promise<Socket> {
  if (!addresses && isIP(options.host)) return connectOnce(options, signal);
  const untried = alternateFamilies(addresses ?? (await lookup(options.host, { all: true })));
  const next = (): Attempt | undefined => {
    const host = untried.shift()?.address;
    return host ? (signal) => connectOnce({ ...options, host }, signal) : undefined;
  };
  try {
    return await firstToConnect(next, NEXT_ADDRESS_MS, signal);
  } catch (error) {
    if (!(error instanceof AggregateError)) throw error;
    const errors = error.errors as unknown[];
    throw errors.find((one) => !NO_ROUTE.includes(codeOf(one) ?? '')) ?? errors[0];
  }
}

/** This opens one connection to an address or a Unix socket. */
export async function connectOnce(options: NetConnectOpts, signal: AbortSignal): Promise<Socket> {
  signal.throwIfAborted();
  return whenOpen(connect(options), 'connect', signal);
}

/**
 * This waits for the event that makes a socket usable, and destroys the socket if that never comes.
 */
export async function whenOpen(
  socket: Socket,
  event: string,
  signal: AbortSignal,
): Promise<Socket> {
  try {
    // The listener stays, so that no error is thrown before the caller has added its own.
    socket.on('error', () => {});
    await once(socket, event, { signal });
    return socket;
  } catch (error) {
    socket.destroy();
    signal.throwIfAborted();
    throw error;
  }
}

/**
 * This starts the `next` attempt whenever one fails or `delayMs` has passed, and keeps the first
 * that succeeds. It rejects at once with an error that `isFinal`, or else with all errors together.
 */
export function firstToConnect(
  next: () => Attempt | undefined,
  delayMs: number,
  signal: AbortSignal,
  isFinal: (error: unknown) => boolean = () => false,
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const running = new Set<AbortController>();
    const errors: unknown[] = [];
    let timer: NodeJS.Timeout | undefined;

    const stop = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', aborted);
      for (const attempt of running) attempt.abort();
      running.clear();
    };
    const fail = (error: unknown): void => {
      stop();
      reject(error);
    };
    const aborted = (): void => fail(signal.reason);
    const start = (): void => {
      clearTimeout(timer);
      const attempt = next();
      if (!attempt) return running.size === 0 ? fail(new AggregateError(errors)) : undefined;
      const control = new AbortController();
      running.add(control);
      timer = setTimeout(start, delayMs);
      attempt(control.signal).then(
        (socket) => {
          if (!running.delete(control)) return void socket.destroy();
          stop();
          resolve(socket);
        },
        (error: unknown) => {
          if (!running.delete(control)) return;
          errors.push(error);
          if (isFinal(error)) fail(error);
          else start();
        },
      );
    };
    signal.addEventListener('abort', aborted);
    start();
  });
}

function alternateFamilies(addresses: readonly LookupAddress[]): LookupAddress[] {
  const first = addresses.filter(({ family }) => family === addresses[0]!.family);
  const other = addresses.filter((address) => !first.includes(address));
  const pairs = addresses.flatMap((_, i) => [first[i], other[i]]);
  return pairs.filter((address) => address !== undefined).slice(0, MAX_ADDRESSES);
}
