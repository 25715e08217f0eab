import type { Server } from 'node:net';
import { codeOf, Failure, messageOf } from '../failure.js';
import { type Endpoint, formatEndpoint } from './address.js';

const BACKLOG = 4096;

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'another program is using it',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission denied',
};

export function listen(
  server: Server,
  where: Endpoint | { readonly path: string },
  directive: string,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const failed = (error: Error): void => {
      const place = 'path' in where ? where.path : formatEndpoint(where);
      const cause = CAUSES[codeOf(error) ?? ''] ?? messageOf(error);
      reject(new Failure(`cannot listen on ${place} (${directive}): ${cause}`));
    };
    server.once('error', failed);
    server.listen({ ...where, backlog: BACKLOG }, () => {
      server.off('error', failed);
      resolve();
    });
  });
}
