import type { Gate } from '../gate.js';

/** The warning is withdrawn after this long without such a request. */
const WARN_FOR_MS = 10 * 60_000;
const KEY = 'addresses';

/** Tells the operator while a zone limits addresses, and requests come without one. */
export class AddressWarning {
  private untilMs: number | undefined;

  constructor(private readonly gate: Pick<Gate, 'setWarning'>) {}

  get raised(): boolean {
    return this.untilMs !== undefined;
  }

  raise(zone: number, nowMs: number): void {
    if (!this.raised) {
      this.gate.setWarning(
        KEY,
        `Zone ${zone} limits addresses, but a front end does not tell its clients' addresses, ` +
          'so its requests pass that limit. See "Addresses" in docs/zones.md.',
      );
    }
    this.untilMs = nowMs + WARN_FOR_MS;
  }

  expire(nowMs: number): void {
    if (nowMs < (this.untilMs ?? Infinity)) return;
    this.untilMs = undefined;
    this.gate.setWarning(KEY, undefined);
  }
}
