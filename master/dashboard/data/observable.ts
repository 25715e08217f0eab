import { useLayoutEffect, useState } from 'preact/hooks';

/** An observable value lives outside the components, and redraws those that use it. */
export class Observable<Value> {
  private readonly listeners = new Set<() => void>();

  constructor(private current: Value) {}

  get value(): Value {
    return this.current;
  }

  set(value: Value): void {
    this.current = value;
    for (const listener of [...this.listeners]) listener();
  }

  /** Calling the result removes the listener. */
  watch(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}

export function useObservable<Value>(observable: Observable<Value>): Value {
  const [, redraw] = useState(observable.value);
  useLayoutEffect(() => observable.watch(() => redraw(observable.value)), [observable]);
  return observable.value;
}
