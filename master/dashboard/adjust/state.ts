import type { WindowName } from '../../../shared/calendar.js';
import type { AdjustmentResult, AuditEntry, CounterUsage } from '../../admin/answers.js';
import { Observable } from '../data/observable.js';

interface Opened {
  /** Sent with every try of a top-up or reset, so that the server does it once. */
  readonly id: string;
  readonly opener: Element | null;
}

export interface CounterChange extends Opened {
  readonly type: 'topup' | 'reset';
  readonly counter: CounterUsage;
  readonly window: WindowName;
}

export interface UndoChange extends Opened {
  readonly type: 'undo';
  readonly counter: Pick<CounterUsage, 'unit' | 'uid'>;
  readonly entry: AuditEntry;
}

/** A change that the operator is filling in. */
export type PendingChange = CounterChange | UndoChange;

export const draft = new Observable<PendingChange | undefined>(undefined);

/** The last one that was done on this page. */
export const receipt = new Observable<AdjustmentResult | undefined>(undefined);

export function openAdjustment(
  type: CounterChange['type'],
  counter: CounterUsage,
  window: WindowName,
): void {
  // A page served over plain HTTP to another machine has no crypto.randomUUID.
  const words = crypto.getRandomValues(new Uint32Array(4));
  const id = Array.from(words, (word) => word.toString(16).padStart(8, '0')).join('');
  receipt.set(undefined);
  draft.set({ type, counter, window, id, opener: document.activeElement });
}

export function openUndo(entry: AuditEntry): void {
  const { id, unit, uid } = entry;
  draft.set({ type: 'undo', counter: { unit, uid }, entry, id, opener: document.activeElement });
  receipt.set(undefined);
}
