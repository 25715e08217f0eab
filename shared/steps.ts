import type { Clock } from './clock.js';

const ITEMS_PER_STEP = 128;

/** Long work yields about every millisecond, so that grants and requests get their turn. */
export type Steps<Result> = Generator<void, Result, void>;

export function runAtOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

export function runInTurns<Result>(
  clock: Clock,
  steps: Steps<Result>,
  done: (result: Result) => void,
  failed: (error: unknown) => void,
): void {
  let step: IteratorResult<void, Result>;
  try {
    step = steps.next();
  } catch (error) {
    return failed(error);
  }
  if (step.done) done(step.value);
  else clock.soon(() => runInTurns(clock, steps, done, failed));
}

/** A loop over rules or patterns yields when `due` says so, about once a millisecond. */
export class StepCounter {
  private items = 0;

  due(): boolean {
    return ++this.items % ITEMS_PER_STEP === 0;
  }
}
