import type { Refusal } from '../gate.js';
import { CutError, type Consumed, type Transfer } from './api.js';

export const PAID: Consumed = Object.freeze({ ok: true });

/** Takes all of a request's bytes through a transfer, however long that has to wait. */
export async function consumeThrough(
  admission: Promise<Transfer | Refusal>,
  wanted: { readonly down: number; readonly up: number },
): Promise<Consumed> {
  const taken = { down: 0, up: 0 };
  const transfer = await admission;
  if (!transfer.ok) return { ...transfer, ...taken };
  try {
    for (const direction of ['up', 'down'] as const) {
      while (taken[direction] < wanted[direction]) {
        taken[direction] += await transfer.take(direction, wanted[direction] - taken[direction]);
      }
    }
    return PAID;
  } catch (error) {
    if (error instanceof CutError) return { ...error.refusal, ...taken };
    throw error;
  } finally {
    transfer.finish();
  }
}
