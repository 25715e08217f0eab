import type { WindowName } from '../../../shared/calendar.js';
import type { AdjustmentResult, AuditEntry, CounterUsage } from '../../admin/answers.js';
import { Observable } from '../data/observable.js';

interface Opened {
  /** Every try of a top-up or reset sends this id, so that the server does it once. */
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

/** A change is pending while its dialog is open. */
export type PendingChange = CounterChange | UndoChange;

export const pendingChange = new Observable<PendingChange | undefined>(undefined);

/** The receipt is the result of the last change that was made on this page. */
export const receipt = new Observable<AdjustmentResult | undefined>(undefined);

export function openDialog(
  change: Omit<CounterChange, keyof Opened> | Omit<UndoChange, keyof Opened>,
): void {
  // A page served over plain HTTP to another machine has no crypto.randomUUID.
  const words = crypto.getRandomValues(new Uint32Array(4));
  const id = Array.from(words, (word) => word.toString(16).padStart(8, '0')).join('');
  receipt.set(undefined);
  pendingChange.set({ ...change, id, opener: document.activeElement });
}
