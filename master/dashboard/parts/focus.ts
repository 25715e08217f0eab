import { useLayoutEffect } from 'preact/hooks';

export function focusHeading(): void {
  document.querySelector<HTMLElement>('h1')?.focus({ preventScroll: true });
}

/** If the element that lost the focus is gone, the page's heading gets the focus. */
export function restoreFocus(element: Element | null): void {
  if (document.activeElement !== document.body || element === document.body) return;
  if (element instanceof HTMLElement && element.isConnected) element.focus({ preventScroll: true });
  else focusHeading();
}

/** A browser drops the focus when a redraw moves or removes the element that has it. */
export function useKeptFocus(): void {
  const focused = document.activeElement;
  useLayoutEffect(() => restoreFocus(focused));
}
