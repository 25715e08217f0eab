// This file imports nothing, so that it can be in place before the rest of the program has loaded.

let caught = false;
let pending = false;
let handler: (() => void) | undefined;

function signalled(): void {
  if (handler) handler();
  else pending = true;
}

/**
 * Without a handler, SIGUSR1 opens Node's debugger and SIGHUP ends the process. The handlers stay
 * until exit, and a signal that comes before `onReloadSignal` is kept for it.
 */
export function catchReloadSignals(): void {
  if (!caught) process.on('SIGUSR1', signalled).on('SIGHUP', signalled);
  caught = true;
}

export function onReloadSignal(reload: () => void): void {
  handler = reload;
  if (pending) reload();
  pending = false;
}
