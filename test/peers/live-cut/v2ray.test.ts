import { renameSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { sharedCluster } from '../../support/cluster.js';
import {
  goesOn,
  stream,
  STREAM_QUOTA_BYTES,
  STREAM_RULES,
  STREAMS,
  twoEdges,
} from '../../support/v2ray-streams.js';
import { until } from '../../support/wait.js';
import { MockApi } from '../../support/xray-api.js';
import { describeAsRoot, Stream } from './rig.js';

describeAsRoot(['v2ray'], 'live_cut through V2Ray', () => {
  const stops: (() => unknown)[] = [];
  afterAll(() => Promise.all(stops.map((stop) => stop())));
  const rig = sharedCluster(async (fleet) => {
    const master = await fleet.master({ rules: STREAM_RULES, config: 'count download' });
    const emails = ['spender', 'ann', 'cy', 'dee'];
    return { master, ...(await twoEdges(fleet, master, emails, (stop) => stops.push(stop))) };
  });
  const ends = (state: { ended: boolean }) => until('the stream to end', () => state.ended);
  async function setRules(rules: string) {
    rig.master.writeRules(rules);
    await rig.master.api('reload', {});
  }

  test('16 endless streams on two edges are cut once the quota is spent, and others go on', async () => {
    const received = STREAM_QUOTA_BYTES + (await rig.overshootBytes('spender'));
    expect(received).toBeGreaterThan(0.99 * STREAM_QUOTA_BYTES);
    // Each stream would have had a whole quota by then, so only their sum can have cut them.
    expect(received).toBeLessThan(STREAMS * STREAM_QUOTA_BYTES);
    const billed = await rig.master.usedOnce(received, 'spender');
    expect(billed).toBeGreaterThanOrEqual(received);
    // V2Ray also counts what the cut kept in its buffers, but nothing twice.
    expect(billed).toBeLessThan(2 * received);
  });

  test('a DENY for a destination ends only the connections to it, old and new', async () => {
    const { edges, sitePort: port } = rig;
    const [allowed, denied] = await edges[0].tunnels([
      { email: 'ann', port },
      { email: 'ann', port, host: 'b.example', protocol: 'vmess' },
    ]);
    const [kept, cut] = [stream(allowed, 256), stream(denied, 256)];
    await Promise.all([goesOn(kept), goesOn(cut)]);
    await setRules(`${STREAM_RULES}\n* b.example DENY`);
    await ends(cut);
    await ends(stream(denied, 256));
    await goesOn(kept);
    expect(kept.ended).toBe(false);

    const allSay = (words: string) =>
      Promise.all(
        edges.flatMap(({ agent }) =>
          ['rich', 'cy', 'dee'].map((uid) => agent.says(`"uid":"${uid}",${words}`)),
        ),
      );
    // A default DENY is for requests that no rule names, and this one is named by its DST.
    await setRules('* * DENY\nann xray CHECK 0 1g - -');
    await allSay('"reason":"denied","msg":"took a user out"');
    await Promise.all([goesOn(kept), goesOn(stream(denied, 256))]);
    await setRules(STREAM_RULES);
    await allSay('"msg":"put a user back"');
  });

  test('connections from before a kill and from during it are closed, mux or not', async () => {
    const [, edge] = rig.edges;
    const port = rig.sitePort;
    const [plain, mux, other] = await edge.tunnels([
      { email: 'cy', port, protocol: 'trojan' },
      { email: 'cy', port, protocol: 'vmess', mux: true },
      { email: 'rich', port },
    ]);
    const [before, kept] = [stream(plain, 256), stream(other, 256)];
    await goesOn(before);
    await edge.agent.kill();
    const during = [stream(plain, 256), stream(mux, 256), stream(mux, 256)];
    await Promise.all(during.map(goesOn));
    await setRules(`${STREAM_RULES}\ncy * DENY`);
    await edge.agent.start();
    await Promise.all([before, ...during].map(ends));
    await goesOn(kept);
    expect(kept.ended).toBe(false);
  });

  test("Xray's Vision download, which its counters leave out, is cut and then billed once", async () => {
    const { fleet, master, sitePort } = rig;
    await setRules(`${STREAM_RULES}\neve * CHECK 0 1m - -`);
    const api = await new MockApi('Xray').start();
    api.inbounds.set('in', [['eve', { type: 'xray.proxy.vless.Account', account: { 1: 'id' } }]]);
    const [file, access] = [join(fleet.dir, 'xray.json'), join(fleet.dir, 'xray.log')];
    // The site stands in for the inbound.
    const settings = { clients: [{ email: 'eve', id: 'id', flow: 'xtls-rprx-vision' }] };
    const inbounds = [
      { tag: 'in', protocol: 'vless', listen: '127.0.0.1', port: sitePort, settings },
    ];
    writeFileSync(
      file,
      JSON.stringify({ api: { listen: `127.0.0.1:${api.port}` }, log: { access }, inbounds }),
    );
    const agent = await fleet.agent(master, { config: `xray ${file}\nlive_cut 1` });
    await agent.says('connected to the API');
    const download = new Stream({ port: sitePort, path: '/stream/1024' });
    await download.gains(1);
    api.move('eve', 0);
    const from = `127.0.0.1:${download.request.socket!.localPort}`;
    writeFileSync(
      access,
      `2026/06/10 12:00:00.000001 from ${from} accepted tcp:a.example:443 [in >> out] email: eve\n`,
    );
    await download.ends();
    expect(download.bytes).toBeGreaterThan(0.99 * MIB);
    api.move('eve', download.bytes);
    // Bytes may arrive whose acknowledgement the cut overtakes.
    expect(await master.usedOnce(MIB, 'eve')).toBeGreaterThan(download.bytes - MIB / 4);
    expect(await master.used('eve')).toBeLessThanOrEqual(download.bytes);
  });

  test('after the log is rotated, a user who is deleted from the file loses their connections', async () => {
    const [, edge] = rig.edges;
    const [dee, other] = await edge.tunnels(
      ['dee', 'rich'].map((email) => ({ email, port: rig.sitePort })),
    );
    truncateSync(edge.log);
    const streams = [stream(dee, 256)];
    await goesOn(streams[0]);
    renameSync(edge.log, `${edge.log}.1`);
    streams.push(stream(dee, 256));
    const kept = stream(other, 256);
    await goesOn(streams[1]);
    edge.secrets.delete('dee');
    edge.rewrite();
    await Promise.all(streams.map(ends));
    await goesOn(kept);
    expect(kept.ended).toBe(false);
  });
});
