import { expect, test } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { until } from '../../support/wait.js';
import { describeAsRoot, sharedRig, type Tool } from './rig.js';

const TOOLS: Tool[] = ['nginx', 'caddy', 'squid'];
const QUOTA = 2 * MIB;
/** A socket's count includes the head of the response. */
const HEAD = KIB;

const rulesWith = (...more: string[]) =>
  [
    '* * CHECK 0 1h 2m - -',
    'rich * CHECK 0 1g - -',
    ...TOOLS.map((tool) => `denied-${tool} * CHECK 0 1g - -`),
  ]
    .map((rule) => more.find((one) => one.split(' ')[0] === rule.split(' ')[0]) ?? rule)
    .join('\n');

describeAsRoot(TOOLS, 'live_cut', () => {
  const rig = sharedRig(rulesWith());
  const edges = Object.fromEntries(TOOLS.map((tool) => [tool, rig.sharedEdge(tool)]));

  test.each(TOOLS)('%s: a spent quota ends a download, and no other', async (tool) => {
    const { open, agent } = edges[tool];
    const [spender, rich] = [open(tool, '/stream/2048'), open('rich', '/stream/256')];
    await spender.ends();
    expect(spender.response!.complete).toBe(false);
    expect(spender.bytes).toBeGreaterThan(QUOTA - HEAD);
    await rich.gains(64 * KIB);
    const billed = await rig.master.usedOnce(QUOTA - HEAD, tool);
    // Bytes may arrive whose acknowledgement the cut overtakes.
    expect(billed).toBeGreaterThan(spender.bytes - 256 * KIB);
    expect(billed).toBeLessThanOrEqual(spender.bytes + HEAD);
    expect((await open(tool, '/bytes/1').ends()).status).toBe(429);
    expect(agent.child.output).not.toContain('live_cut cannot');
  });

  test.each(TOOLS)('%s: a new DENY ends a download', async (tool) => {
    const stream = edges[tool].open(`denied-${tool}`, '/stream/256');
    await stream.gains(128 * KIB);
    rig.master.writeRules(rulesWith(`denied-${tool} * DENY`));
    rig.master.signal('SIGHUP');
    expect((await stream.ends()).response!.complete).toBe(false);
  });

  test.each(TOOLS)('%s: a download that ends is billed its payload, once', async (tool) => {
    const { open, watched } = edges[tool];
    const stream = open(`whole-${tool}`, `/bytes/${MIB}`);
    await stream.ends();
    await until('the request to be forgotten', async () => (await watched()) === 0);
    expect(await rig.master.usedOnce(MIB, `whole-${tool}`)).toBe(MIB);
  });
});
