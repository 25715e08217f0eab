import { setFlagsFromString } from 'node:v8';

const HEAP_GROWTH_PERCENT = 20;

export function keepHeapTight(growthPercent = HEAP_GROWTH_PERCENT): void {
  // Left to itself, V8 lets a heap grow to four times what is in use before it collects.
  setFlagsFromString(`--heap-growing-percent=${growthPercent}`);
  // After a burst of waiting requests, V8 would allocate later ones in its old generation too.
  setFlagsFromString('--no-allocation-site-pretenuring');
}
