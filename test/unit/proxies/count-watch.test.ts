import { expect, onTestFinished, test, vi } from 'vitest';
import { CountWatch } from '../../../local/front-ends/http/count-watch.js';
import { ask } from '../../support/http-client.js';
import { recordingContext, RecordingGate } from '../../support/recording-gate.js';
import { startSite } from '../../support/wire.js';
import { reverseProxy } from './setup.js';

test('a reverse_proxy warns when its upstream is under quotas too', async () => {
  const inner = await reverseProxy(await startSite(), { limitBytes: 1000 });
  const outer = await reverseProxy(inner.port, { limitBytes: 1000 });
  await ask(outer.port, '/bytes/1');
  expect([...inner.gate.warnings.values()]).toEqual([]);
  expect([...outer.gate.warnings.values()]).toEqual([expect.stringContaining('count twice')]);
});

test("another program's RateLimit fields, and the mark of a client that is not trusted, are no alarm", async () => {
  const site = await startSite((_, response) => {
    response.writeHead(200, { 'RateLimit-Policy': '"per-hour";q=100;w=3600' }).end();
  });
  const { port, gate } = await reverseProxy(site, { trust: ['192.0.2.1/32'] });
  await ask(port, '/', { headers: { 'X-Weir-Counted': '204' } });
  expect(gate.warnings.size).toBe(0);
});

test('the warning about X-Accel-Redirect stays until ten minutes after the last one', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const gate = new RecordingGate();
  const watch = new CountWatch('reverse_proxy', recordingContext(gate));
  for (let i = 0; i < 2; i++) {
    watch.response(['X-Accel-Redirect', '/file']);
    vi.advanceTimersByTime(9 * 60_000);
    expect([...gate.warnings.values()]).toEqual([expect.stringContaining('not counted')]);
  }
  vi.advanceTimersByTime(60_000);
  expect(gate.warnings.size).toBe(0);
});
