import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GIB, KIB, MIB } from '../../shared/bytes.js';
import { Child } from '../support/process.js';
import { findProgram } from '../support/programs.js';
import { until } from '../support/wait.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { curlDownload, freeAddress, Moved, startMaster, startSite } from './harness/edge.js';

/** Gives its address. */
async function startHaproxy(bench: Bench, site: string, global = '', option = '') {
  const [file, address] = [join(bench.scratch(), 'haproxy.cfg'), await freeAddress()];
  writeFileSync(
    file,
    `global
      nbthread 1
      maxconn 100
      ${global}
    listen tunnel
      mode tcp
      bind ${address}
      timeout connect 10s
      timeout client 10m
      timeout server 10m
      ${option}
      server site ${site}\n`,
  );
  const haproxy = new Child(findProgram('haproxy')!, ['-db', '-f', file]);
  bench.defer(() => haproxy.kill());
  await until('HAProxy to start', () => curlDownload(`http://${address}/empty`));
  return address;
}

export default {
  title: 'one bulk download through tcp_proxy with quotas, beside one thread of HAProxy with none',
  needs: ['nginx', 'haproxy', 'curl'],
  async run(bench) {
    const site = await startSite(bench, { bulk: bench.size(GIB, 16 * MIB), empty: 0 });
    const ours = await freeAddress();
    const { fleet, master } = await startMaster(bench);
    await fleet.agent(master, { config: `tcp_proxy ${ours} ${site}` });
    const haproxy = async (global?: string, option?: string) => {
      const address = await startHaproxy(bench, site, global, option);
      return async () => (await curlDownload(`http://${address}/bulk`)).mibPerSecond;
    };

    const moved = new Moved(bench);
    const { tcp_proxy: weir, ...peers } = await bench.warmRounds(
      {
        async tcp_proxy() {
          const { wireBytes, mibPerSecond } = await curlDownload(`http://${ours}/bulk`);
          moved.bytes += wireBytes;
          return mibPerSecond;
        },
        'HAProxy as it comes': await haproxy(),
        'HAProxy with 256 KiB buffers': await haproxy(`tune.bufsize ${256 * KIB}`),
        'HAProxy with 1 MiB buffers': await haproxy(`tune.bufsize ${MIB}`),
        'HAProxy with splice': await haproxy(`tune.pipesize ${MIB}`, 'option splice-response'),
      },
      11,
    );
    bench.figure('tcp_proxy', weir, 'MiB/s');
    for (const [name, speeds] of Object.entries(peers)) {
      bench.figure(name, speeds, 'MiB/s');
      bench.ratio(`tcp_proxy / ${name}`, weir, speeds, { atLeast: 1 });
    }
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
