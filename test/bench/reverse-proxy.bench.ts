import { KIB } from '../../shared/bytes.js';
import type { Benchmark } from './harness/bench.js';
import { freeAddress, Moved, runNginx, startMaster, startSite } from './harness/edge.js';
import { each, fromUsers, wrk } from './harness/wrk.js';

export default {
  title: 'reverse_proxy with quotas, beside one worker of nginx proxy_pass with none: 1 KiB',
  needs: ['nginx', 'wrk'],
  async run(bench) {
    const site = await startSite(bench, { small: KIB });
    const [ours, theirs] = [await freeAddress(), await freeAddress()];
    const { fleet, master } = await startMaster(bench);
    await fleet.agent(master, { config: `reverse_proxy ${ours} ${site} uid=query:uid` });
    await runNginx(
      bench,
      `upstream site { server ${site}; keepalive 128; keepalive_requests 1000000; }
      server {
        listen ${theirs};
        location / {
          proxy_pass http://site;
          proxy_http_version 1.1;
          proxy_set_header Connection "";
          proxy_set_header Host $host;
          proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
          proxy_set_header X-Forwarded-Proto $scheme;
        }
      }`,
    );

    const moved = new Moved(bench);
    const load = { connections: 64, seconds: bench.size(3, 1), script: fromUsers(1000) };
    const { weir, nginx } = await bench.warmRounds({
      weir: () => moved.wrk(`http://${ours}/small`, KIB, load),
      nginx: () => wrk(bench, `http://${theirs}/small`, load),
    });
    bench.figure('reverse_proxy', each(weir, 'perSecond'), 'requests/s');
    bench.figure('nginx', each(nginx, 'perSecond'), 'requests/s');
    bench.ratio('requests', each(weir, 'perSecond'), each(nginx, 'perSecond'), { atLeast: 0.8 });
    bench.figure('p99 of reverse_proxy', each(weir, 'p99Ms'), 'ms');
    bench.figure('p99 of nginx', each(nginx, 'p99Ms'), 'ms');
    await moved.checkLedger(master);
  },
} satisfies Benchmark;
