import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { listenDuringTest } from './listen.js';

export interface Frame {
  readonly by: 'caller' | 'server';
  readonly data: Buffer;
  readonly binary: boolean;
}

/**
 * Stands on the path of a link, and records each WebSocket message and close reason without its
 * mask, which would hide plain text from a search. `edit` gives the frames to pass on in its place.
 */
export async function linkRelay(serverPort: number, edit = (frame: Frame) => [frame]) {
  const frames: Frame[] = [];
  const sockets: Record<Frame['by'], WebSocket[]> = { caller: [], server: [] };
  const pass = (by: Frame['by'], from: WebSocket, to: WebSocket) => {
    sockets[by].push(from);
    const isOpen = () => to.readyState === to.OPEN;
    from.on('message', (data: Buffer, binary) => {
      frames.push({ by, data, binary });
      for (const one of edit({ by, data, binary })) {
        if (isOpen()) to.send(one.data, { binary: one.binary });
      }
    });
    from.on('pong', () => isOpen() && to.pong());
    from.on('error', () => {});
    from.on('close', (_code, reason) => {
      frames.push({ by, data: reason, binary: false });
      to.close(1000, reason);
    });
  };
  const http = createServer();
  new WebSocketServer({ server: http }).on('connection', (caller) => {
    const server = new WebSocket(`ws://127.0.0.1:${serverPort}`, caller.protocol);
    pass('caller', caller, server);
    pass('server', server, caller);
  });
  const port = await listenDuringTest(http);
  onTestFinished(() => [...sockets.caller, ...sockets.server].forEach((ws) => ws.terminate()));
  const seen = () => Buffer.concat(frames.map(({ data }) => data)).toString('latin1');
  return { port, frames, sockets, seen };
}
