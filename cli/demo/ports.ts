import { once } from 'node:events';
import { createServer, type AddressInfo, type Server } from 'node:net';

export interface Ports {
  readonly link: number;
  readonly admin: number;
  readonly portal: number;
  readonly agents: readonly {
    readonly api: number;
    readonly proxy: number;
    readonly forward: number;
  }[];
}

/**
 * The demo prefers the usual ports, or those from `first` on. It takes any free port in place of one
 * that is in use, and for all of them if `first` is 0.
 */
export async function choosePorts(first: number | undefined): Promise<Ports> {
  // Each port is held until all are chosen, so that none is chosen twice.
  const held: Server[] = [];
  const hold = async (port: number): Promise<number> => {
    const server = createServer((socket) => socket.destroy());
    await once(server.listen(port, '127.0.0.1'), 'listening');
    held.push(server);
    return (server.address() as AddressInfo).port;
  };
  const prefer = (usual: number): Promise<number> =>
    hold(first === undefined ? usual : first && first + held.length).catch(() => hold(0));
  try {
    return {
      admin: await prefer(8006),
      link: await prefer(8005),
      portal: await prefer(8007),
      agents: [
        { api: await prefer(12000), proxy: await prefer(8081), forward: await prefer(8083) },
        { api: await prefer(12001), proxy: await prefer(8082), forward: await prefer(8084) },
      ],
    };
  } finally {
    await Promise.all(held.map((server) => once(server.close(), 'close')));
  }
}
