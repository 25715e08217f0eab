import { once } from 'node:events';
import { connect, createServer, type Socket } from 'node:net';
import { freePort } from '../../support/ports.js';
import type { Bench } from './bench.js';

export const ROUND_TRIP_MS = 50;

/** A relay to `port` that holds every byte for half of the round trip. */
export async function startDelay(bench: Bench, port: number) {
  const carry = (from: Socket, to: Socket) => {
    from.on('data', (bytes) => setTimeout(() => to.write(bytes), ROUND_TRIP_MS / 2));
    from.on('error', () => {}).on('close', () => to.destroy());
  };
  const server = createServer({ noDelay: true }, (agent) => {
    const master = connect({ host: '127.0.0.1', port, noDelay: true });
    carry(agent, master);
    carry(master, agent);
  });
  const relay = { port: await freePort() };
  await once(server.listen(relay.port, '127.0.0.1'), 'listening');
  bench.defer(() => server.close());
  return relay;
}
