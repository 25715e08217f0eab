import { once } from 'node:events';
import { createServer, type AddressInfo, type Server } from 'node:net';

export interface Ports {
  readonly link: number;
  readonly admin: number;
  readonly agents: readonly { readonly api: number; readonly proxy: number }[];
}

/** The demo takes the usual ports where they are free, and any free ports otherwise. */
export async function choosePorts(): Promise<Ports> {
  // Each port is held until all are chosen, so that none is chosen twice.
  const held: Server[] = [];
  const hold = async (port: number): Promise<number> => {
    const server = createServer((socket) => socket.destroy());
    await once(server.listen(port, '127.0.0.1'), 'listening');
    held.push(server);
    return (server.address() as AddressInfo).port;
  };
  const prefer = (port: number): Promise<number> => hold(port).catch(() => hold(0));
  try {
    return {
      link: await prefer(8005),
      admin: await prefer(8006),
      agents: [
        { api: await prefer(12000), proxy: await prefer(8081) },
        { api: await prefer(12001), proxy: await prefer(8082) },
      ],
    };
  } finally {
    await Promise.all(held.map((server) => once(server.close(), 'close')));
  }
}
