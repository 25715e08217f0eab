// What the routes that change the master's data have in common.
import { KIB } from '../../shared/bytes.js';
import { HttpError, readJson } from '../../shared/net/http.js';
import { adminUrlOf } from '../monitoring/replicas.js';
import type { Server } from '../server.js';
import { readFields, type Fields, type Values } from './fields.js';
import { DetailedError, type Call } from './route.js';

const MAX_BODY_BYTES = 16 * KIB;

export async function readBody<Taken extends Fields>(
  fields: Taken,
  { request }: Call,
): Promise<Values<Taken>> {
  const body = await readJson(request, MAX_BODY_BYTES);
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new HttpError(400, 'the body must be a JSON object');
  }
  return readFields(fields, Object.entries(body));
}

export function requireMaster({ cluster }: Server): void {
  if (!cluster.ready) throw new HttpError(503, 'this server is still catching up');
  if (cluster.role === 'master') return;
  if (!cluster.master) throw new HttpError(503, 'this server is a replica, and has no master now');
  const { index, host, adminPort } = cluster.master;
  const url = adminUrlOf(host, adminPort);
  throw new DetailedError(
    409,
    `this server is a replica; send changes to the master, server ${index} at ${url}`,
    { master: { index, url } },
  );
}
