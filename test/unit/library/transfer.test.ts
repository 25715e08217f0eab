import { randomBytes } from 'node:crypto';
import { createWriteStream, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable, Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { CutError, type Transfer } from '../../../local/library/api.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import { QUOTA_SPENT } from '../../support/quota-gate.js';
import { scratch } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { embed } from './embed.js';

const ANN = { uid: 'ann', dst: 'site' };

async function open(limitBytes?: number) {
  const { gate, agent } = embed(limitBytes);
  return { gate, agent, transfer: (await agent.admit(ANN)) as Transfer };
}

describe('consume', () => {
  test('waits for all of its bytes, and leaves nothing open', async () => {
    const { gate, agent } = embed();
    gate.stepBytes = 7;
    expect(await agent.consume({ ...ANN, down: 100, up: 20 })).toEqual({ ok: true });
    expect([gate.used, gate.open.size]).toEqual([{ down: 100, up: 20 }, 0]);
  });

  test('says what was paid for when the quota runs out', async () => {
    const { gate, agent } = embed(50);
    const request = { ...ANN, down: 100, up: 20 };
    expect(await agent.consume(request)).toEqual({ ...QUOTA_SPENT, down: 30, up: 20 });
    expect(await agent.consume(request)).toEqual({ ...QUOTA_SPENT, down: 0, up: 0 });
    expect([gate.used, gate.open.size]).toEqual([{ down: 30, up: 20 }, 0]);
  });

  test('rejects a bad count, and refuses once the agent is closed', async () => {
    const { gate, agent } = embed();
    gate.consume = () => true;
    await expect(agent.consume({ ...ANN, up: -1 })).rejects.toThrow('up must be a whole number');
    await agent.close();
    expect(await agent.consume({ ...ANN, down: 1 })).toMatchObject({ status: 503, down: 0 });
  });
});

describe('a meter', () => {
  test('gives a slow receiver exactly the quota, and fails only if more was due', async () => {
    const sizes = fc.array(fc.nat(150_000), { maxLength: 6 });
    const step = fc.constantFrom(9000, Infinity);
    const slack = fc.oneof(fc.integer({ min: -1, max: 1 }), fc.integer({ min: -200_000, max: 0 }));
    const property = fc.asyncProperty(sizes, step, slack, async (sizes, stepBytes, slack) => {
      const chunks = sizes.map((size) => randomBytes(size));
      const whole = Buffer.concat(chunks);
      const limit = Math.max(1, whole.length + slack);
      const { gate, transfer } = await open(limit);
      gate.stepBytes = stepBytes;
      const received: Buffer[] = [];
      const write = (chunk: Buffer, _: string, done: () => void) =>
        void setImmediate(() => (received.push(chunk), done()));
      const error = await pipeline(chunks, transfer.meter(), new Writable({ write })).catch(
        (e) => e,
      );
      expect(error instanceof CutError).toBe(whole.length > limit);
      expect(Buffer.concat(received).equals(whole.subarray(0, limit))).toBe(true);
      expect(gate.used).toEqual({ down: Math.min(limit, whole.length), up: 0 });
    });
    await fc.assert(property, { seed: 7, numRuns: 60 });
  });

  test('leaves a file with exactly the quota, counting text in bytes', async () => {
    const { gate, transfer } = await open(30_001);
    const file = join(scratch(), 'upload');
    const source = Readable.from(Array(500).fill('é'.repeat(50)));
    const copy = pipeline(source, transfer.meter('up'), createWriteStream(file));
    await expect(copy).rejects.toMatchObject({ name: 'CutError', refusal: QUOTA_SPENT });
    expect([readFileSync(file).length, gate.used.up]).toEqual([30_001, 30_001]);
  });

  test('gives an iterating reader all that was paid for', async () => {
    const { transfer } = await open(10_000);
    let bytes = 0;
    const meter = transfer.meter().end(Buffer.alloc(20_000));
    await until('the cut', () => transfer.spend('down', 1) === 0);
    const read = async () => {
      for await (const chunk of meter) bytes += chunk.length;
    };
    await expect(read()).rejects.toThrow(CutError);
    expect(bytes).toBe(10_000);
  });

  test('does not pay far ahead of its reader', async () => {
    const { gate, transfer } = await open();
    const meter = transfer.meter().end(Buffer.alloc(10 * MIB));
    await turn();
    expect(gate.used.down).toBeLessThanOrEqual(128 * KIB);
    expect((await buffer(meter)).length).toBe(10 * MIB);
  });

  test('shares a direction with other meters', async () => {
    const { gate, transfer } = await open();
    gate.stepBytes = 10 * KIB;
    const meters = [1, 2, 3].map(() => buffer(transfer.meter().end(Buffer.alloc(100 * KIB))));
    await Promise.all(meters);
    expect(gate.used.down).toBe(300 * KIB);
  });

  test('fails while idle when cut, and when used after the finish', async () => {
    const [cut, finished] = [await open(), await open()];
    const idle = buffer(cut.transfer.meter());
    cut.gate.cutAll();
    await expect(idle).rejects.toThrow(CutError);
    finished.transfer.finish();
    await expect(buffer(finished.transfer.meter().end('x'))).rejects.toThrow('already finished');
  });
});

describe('a transfer', () => {
  test('gives what is left, then rejects and tells its listeners', async () => {
    const { gate, transfer } = await open(100);
    const heard = new Promise((resolve) => transfer.onCut(resolve));
    expect([transfer.spend('up', 30), await transfer.take('down', 500)]).toEqual([30, 70]);
    await expect(transfer.take('down', 1)).rejects.toThrow(CutError);
    await expect(transfer.take('down', 1)).rejects.toThrow(CutError);
    expect([await heard, gate.open.size]).toEqual([QUOTA_SPENT, 0]);
  });

  test('refuses arguments that would spoil a counter', async () => {
    const { gate, agent, transfer } = await open();
    for (const bytes of [NaN, -1, 1.5, Infinity, '1' as never]) {
      expect(() => transfer.spend('down', bytes)).toThrow('bytes must be a whole number');
    }
    expect(() => transfer.meter('out' as never)).toThrow("'down' or 'up', not 'out'");
    await expect(agent.admit({ uid: 7 as never, dst: 'a' })).rejects.toThrow('uid must be text');
    await expect(agent.admit({} as never)).rejects.toThrow('dst must be text');
    expect(gate.used).toEqual({ down: 0, up: 0 });
  });
});

describe('the agent', () => {
  test('resolves the path of a DST', async () => {
    const { gate, agent } = embed();
    await agent.admit({ dst: 'site/free/../%70aid' });
    expect(gate.requests).toEqual([{ uid: undefined, dst: 'site/paid' }]);
  });

  test('withdraws a waiting request on a signal', async () => {
    const { gate, agent } = embed();
    gate.admitMs = 60_000;
    await expect(agent.admit(ANN, { signal: AbortSignal.timeout(1) })).rejects.toThrow('timeout');
    expect(gate.withdrawn).toBe(1);
  });

  test('closes when the last transfer ends, refusing waiting and new requests', async () => {
    const { gate, agent, transfer } = await open();
    gate.admitMs = 60_000;
    const waiting = agent.admit(ANN);
    const closed = agent.close({ drainMs: 600_000 });
    expect([await waiting, await agent.admit(ANN)]).toMatchObject([
      { status: 503 },
      { status: 503 },
    ]);
    expect(transfer.spend('down', 5)).toBe(5);
    transfer.finish();
    await closed;
    await expect(agent.charge({ ...ANN, down: 1 })).rejects.toThrow('closed');
  });

  test('cuts what outlasts the drain', async () => {
    const { agent, transfer } = await open();
    await agent.close({ drainMs: 1 });
    await expect(transfer.take('up', 1)).rejects.toMatchObject({ refusal: { status: 503 } });
  });
});
