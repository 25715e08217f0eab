import { spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cluster } from '../../support/cluster.js';
import { freePort } from '../../support/ports.js';
import { run } from '../../support/process.js';
import { describeUnavailable } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { udpEcho } from '../../support/udp.js';

/** Debian's packages are for this Python, whichever is first in the PATH. */
const PYTHON = '/usr/bin/python3';
const TITLE = 'PySocks sends UDP through forward_proxy, under the rules';
const CLIENT = `
import socket, socks, sys
proxy, echo = map(int, sys.argv[1:])
s = socks.socksocket(socket.AF_INET, socket.SOCK_DGRAM)
s.set_proxy(socks.SOCKS5, '127.0.0.1', proxy, True, 'ann', 'one')
s.settimeout(30)
s.sendto(b'denied', ('localhost', echo))
for size in (1, 1400, 8000):
    s.sendto(bytes(size), ('127.0.0.1', echo))
    data, source = s.recvfrom(65535)
    print(len(data), source == ('127.0.0.1', echo))`;

if (spawnSync(PYTHON, ['-c', 'import socks']).status !== 0) {
  describeUnavailable(TITLE, 'python3-socks is not installed');
} else {
  test(TITLE, async () => {
    const fleet = cluster();
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1m - -\n* localhost DENY' });
    const [port, users, echo] = [await freePort(), join(scratch(), 'users'), await udpEcho()];
    writeFileSync(users, 'ann one');
    const config = `forward_proxy 127.0.0.1:${port} users=${users} allow=127.0.0.1 udp=on`;
    await fleet.agent(master, { config });
    expect(await run(PYTHON, ['-c', CLIENT, `${port}`, `${echo.port}`])).toEqual({
      status: 0,
      stdout: '1 True\n1400 True\n8000 True\n',
      stderr: '',
    });
    expect([echo.received.length, await master.usedOnce(18_802, 'ann')]).toEqual([3, 18_802]);
  });
}
