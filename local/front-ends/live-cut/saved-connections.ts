import type { Gate } from '../../gate.js';
import { Connection, type Admitted, type Bytes } from './connection.js';

const INDEX_KEY = 'live-cut:index';

type Saved = Pick<
  Connection,
  'proxy' | 'mode' | 'reading' | 'settled' | 'wasCut' | 'hasUnknownRequest'
> & { id: string; requests: (Admitted & { start: Bytes; startsLate?: boolean })[] };

/**
 * Long connections are kept in checkpoints, so that a restart of the agent frees no transfer.
 * Checkpoints cannot be listed, so each connection takes a numbered slot.
 */
export class SavedConnections {
  private slots = 0;
  private readonly freeSlots: number[] = [];

  /** A socket's id holds only within the start of the machine that `boot` names. */
  constructor(
    private readonly gate: Gate,
    private readonly boot: string,
  ) {}

  /** This takes the last run's connections off the disk. Save those that are still wanted. */
  takeAll(nowMs: number): Connection[] {
    const index = this.gate.getCheckpoint(INDEX_KEY);
    if (index === undefined) return [];
    const { boot, slots } = JSON.parse(index) as { boot: string; slots: number };
    const connections: Connection[] = [];
    for (let slot = 0; slot < slots; slot++) {
      const text = this.gate.getCheckpoint(keyOf(slot));
      if (text === undefined) continue;
      if (boot === this.boot) connections.push(restored(JSON.parse(text) as Saved, nowMs));
      this.gate.setCheckpoint(keyOf(slot), undefined);
    }
    this.gate.setCheckpoint(INDEX_KEY, undefined);
    return connections;
  }

  save(connection: Connection): void {
    const { proxy, mode, reading, settled, wasCut, hasUnknownRequest } = connection;
    const id = Buffer.from(connection.id, 'latin1').toString('base64');
    const requests = connection.requests.map(
      ({ uid, dst, id, address, note, start, startsLate }) => {
        return { uid, dst, id, address, note, start, startsLate };
      },
    );
    const { acked, unsent, received, unread } = reading;
    const counts = { reading: { acked, unsent, received, unread }, settled };
    const saved: Saved = { proxy, id, mode, ...counts, wasCut, hasUnknownRequest, requests };
    this.gate.setCheckpoint(keyOf((connection.slot ??= this.takeSlot())), JSON.stringify(saved));
  }

  delete(connection: Connection): void {
    const { slot } = connection;
    if (slot === undefined) return;
    connection.slot = undefined;
    this.freeSlots.push(slot);
    this.gate.setCheckpoint(keyOf(slot), undefined);
  }

  private takeSlot(): number {
    if (this.freeSlots.length > 0) return this.freeSlots.pop()!;
    this.gate.setCheckpoint(INDEX_KEY, JSON.stringify({ boot: this.boot, slots: ++this.slots }));
    return this.slots - 1;
  }
}

function restored(saved: Saved, nowMs: number): Connection {
  const { proxy, mode, reading, settled, wasCut, hasUnknownRequest } = saved;
  const id = Buffer.from(saved.id, 'base64').toString('latin1');
  const connection = new Connection(proxy, id, mode, reading, nowMs);
  for (const request of saved.requests) {
    connection.add(request, -Infinity, request.start).startsLate = request.startsLate ?? false;
  }
  return Object.assign(connection, { settled, wasCut, hasUnknownRequest });
}

function keyOf(slot: number): string {
  return `live-cut:${slot}`;
}
