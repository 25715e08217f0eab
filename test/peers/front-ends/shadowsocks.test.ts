import { expect, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { freePort } from '../../support/ports.js';
import { describeWith } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { rig } from './rig.js';

describeWith(['ss-manager', 'ss-tunnel'], 'shadowsocks', () => {
  test('a spent port goes, and a top-up brings it back, across a kill and an outage', async () => {
    const { master, shadowsocks, topUp } = await rig('* * CHECK 0 1h 1m - -');
    const [spent, other] = [await freePort(), await freePort()];
    const password = 'pässword, {with} $igns';
    const { agent, manager, get, isOpen } = await shadowsocks(
      { [spent]: password, [other]: 'second' },
      'master_timeout 1\noutage_allowance 0',
    );
    await until('the port to listen', () => get(spent, 2 * MIB));
    await until('the port to go', async () => !(await isOpen(spent)));
    await expect(get(spent, 1)).rejects.toThrow();
    const used = await master.usedOnce(2 * MIB, `${spent}`);
    // The cipher's framing and HTTP's heads count too.
    expect(used).toBeGreaterThan(2 * MIB);
    expect(used).toBeLessThan(2.1 * MIB);
    expect(agent.child.output).not.toContain('ssword');

    await Promise.all([agent.kill(), master.kill()]);
    await agent.start();
    await until('the outage to show', () => agent.child.output.includes('counts as lost'));
    expect((await get(other, 1)).complete).toBe(true);
    expect(await isOpen(spent)).toBe(false);
    await master.start();

    await topUp(`${spent}`, '10m');
    await until('the port to come back', () => get(spent, 3 * MIB));
    const more = (await master.usedOnce(used + 3 * MIB, `${spent}`)) - used;
    expect(more).toBe((await manager.totals())[spent]);
    await until('the other port to serve', () => get(other, 1));
  });

  test('the idle port of a suspended account goes, and comes back when it is resumed', async () => {
    const { master, shadowsocks } = await rig('* * CHECK 0 1h - - -');
    const port = await freePort();
    await master.send('PUT', 'accounts/ann', { uids: [port] });
    const { get, isOpen } = await shadowsocks({ [port]: 'secret' });
    await until('the port to listen', () => isOpen(port));
    await master.send('PATCH', 'accounts/ann', { suspended: true });
    await until('the port to go', async () => !(await isOpen(port)));
    await expect(get(port, 1)).rejects.toThrow();
    await master.send('PATCH', 'accounts/ann', { suspended: false });
    await until('the port to come back', () => get(port, 1));
  });
});
