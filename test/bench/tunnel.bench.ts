import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { GIB, KIB, MIB } from '../../shared/bytes.js';
import { Child } from '../support/process.js';
import { findProgram } from '../support/programs.js';
import { until } from '../support/wait.js';
import type { Bench, Benchmark } from './harness/bench.js';
import { curlDownload, freeAddress, Moved, startMaster, startSite } from './harness/edge.js';
import { cpuMs } from './harness/gauges.js';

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
  return { address, child: haproxy };
}

async function downloadThrough({ address, child }: { address: string; child: Child }) {
  const beforeMs = cpuMs(child);
  const download = await curlDownload(`http://${address}/bulk`);
  return { ...download, cpuMsAGib: ((cpuMs(child) - beforeMs) * GIB) / download.bytes };
}

export default {
  title: 'one bulk download through tcp_proxy with quotas, beside one thread of HAProxy with none',
  needs: ['nginx', 'haproxy', 'curl'],
  async run(bench) {
    const site = await startSite(bench, { bulk: bench.size(GIB, 16 * MIB), empty: 0 });
    const ours = await freeAddress();
    const { fleet, master } = await startMaster(bench);
    const { child } = await fleet.agent(master, { config: `tcp_proxy ${ours} ${site}` });
    const haproxy = async (global?: string, option?: string) => {
      const proxy = await startHaproxy(bench, site, global, option);
      return () => downloadThrough(proxy);
    };

    const moved = new Moved(bench);
    const { tcp_proxy: weir, ...peers } = await bench.warmRounds(
      {
        async tcp_proxy() {
          const download = await downloadThrough({ address: ours, child });
          moved.bytes += download.wireBytes;
          return download;
        },
        'HAProxy as it comes': await haproxy(),
        'HAProxy with 256 KiB buffers': await haproxy(`tune.bufsize ${256 * KIB}`),
        'HAProxy with 1 MiB buffers': await haproxy(`tune.bufsize ${MIB}`),
        'HAProxy with splice': await haproxy(`tune.pipesize ${MIB}`, 'option splice-response'),
      },
      21,
    );
    const show = (name: string, rounds: typeof weir) => {
      const speeds = rounds.map(({ mibPerSecond }) => mibPerSecond);
      bench.figure(name, speeds, 'MiB/s');
      bench.figure(
        '  its processor time',
        rounds.map(({ cpuMsAGib }) => cpuMsAGib),
        'ms a GiB',
      );
      return speeds;
    };
    const speeds = show('tcp_proxy', weir);
    for (const [name, rounds] of Object.entries(peers)) {
      bench.ratio(`tcp_proxy / ${name}`, speeds, show(name, rounds), { atLeast: 1 });
    }
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
