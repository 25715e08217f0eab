import { onTestFinished } from 'vitest';
import { freePort } from './ports.js';
import { Child } from './process.js';
import { findProgram } from './programs.js';
import { scratch } from './scratch.js';
import { until } from './wait.js';

/** A real etcd of one member, on loopback, until the running test ends. */
export async function startEtcd(...flags: string[]) {
  const [port, peerPort] = [await freePort(), await freePort()];
  const [url, peerUrl] = [port, peerPort].map((one) => `http://127.0.0.1:${one}`);
  const args = [
    ...['--data-dir', scratch(), '--initial-cluster', `default=${peerUrl}`],
    ...['--listen-client-urls', url, '--advertise-client-urls', url],
    ...['--listen-peer-urls', peerUrl, '--initial-advertise-peer-urls', peerUrl],
  ];
  const child = new Child(findProgram('etcd')!, [...args, ...flags]);
  onTestFinished(async () => void (await child.kill()));
  await until('etcd', async () => (await fetch(`${url}/health`)).ok);
  return { port, url, child };
}
