import type { ComponentChildren } from 'preact';
import type { ChangeResult } from '../data/api.js';
import { Observable } from '../data/observable.js';

export interface OpenDialog {
  readonly key: number;
  readonly title: ComponentChildren;
  readonly content: ComponentChildren;
  readonly opener: Element | null;
}

export const currentDialog = new Observable<OpenDialog | undefined>(undefined);

/** The receipt is the result of the last change that was made on this page. */
export const receipt = new Observable<ChangeResult | undefined>(undefined);

let dialogsOpened = 0;

export function openDialog(title: ComponentChildren, content: ComponentChildren): void {
  receipt.set(undefined);
  currentDialog.set({ key: dialogsOpened++, title, content, opener: document.activeElement });
}

export function closeDialog(): void {
  currentDialog.set(undefined);
}
