import { isIP } from 'node:net';
import type { Endpoint } from '../../../shared/net/address.js';

/** The two ends of a client's TCP connection to a proxy. */
export interface Ends {
  readonly client: Endpoint;
  /** Without a host, or with a wildcard, the proxy may listen on any address of this machine. */
  readonly listener: { readonly host?: string; readonly port: number };
}

/**
 * A proxy tells the ends as `ADDRESS,PORT,ADDRESS,PORT`, the client's first. It may add a serial
 * number that no other connection has, and then the protocol. The result is undefined for anything
 * but TCP over IP.
 */
export function parseEnds(text: string): (Ends & { hasSerial: boolean }) | undefined {
  const [clientHost = '', clientPort, host = '', port, serial] = text.split(',');
  const client = { host: clientHost, port: Number(clientPort) };
  const listener = { host: isIP(host) ? host : undefined, port: Number(port) };
  if (!isIP(clientHost) || !isPort(client.port) || !isPort(listener.port)) return undefined;
  return { client, listener, hasSerial: !!serial };
}

/** Such a connection carries one request at a time. */
export function isHttp1(ends: string): boolean {
  return ends.endsWith(',HTTP/1.1');
}

function isPort(port: number): boolean {
  return Number.isInteger(port) && port > 0 && port <= 65_535;
}
