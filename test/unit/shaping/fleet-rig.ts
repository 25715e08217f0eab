import * as v from 'valibot';
import { ShareClient } from '../../../local/shaping/share-client.js';
import { Coordinator } from '../../../shared/shares/coordinator.js';
import { fromMember, toMember } from '../../../shared/wire/shares.js';
import type { Zone } from '../../../shared/zone.js';
import { ManualClock } from '../../support/manual-clock.js';
import { rig } from './rig.js';

export const TIMEOUT_MS = 5000;

/** Shaped gates that share a zone through one coordinator, `oneWayMs` away. */
export function fleetRig(options: Partial<Zone>, count = 3, oneWayMs = 25) {
  const clock = new ManualClock();
  const master = { mayGive: true, coordinator: undefined as unknown as Coordinator, rows: 0 };
  const newMaster = () => (master.coordinator = new Coordinator(clock, () => master.mayGive));
  const run = (ms: number) => clock.runTo(clock.monotonicMs() + ms);
  newMaster();

  const agents = Array.from({ length: count }, (_, index) => {
    const one = rig({ scope: 'fleet', ...options }, clock);
    const client = new ShareClient(clock, TIMEOUT_MS);
    one.gate.setCoordinator('fleet', client);
    let current: { close(gone: boolean): void } | undefined;

    function link() {
      const carry = (schema, deliver) => (message) => {
        const text = JSON.stringify(message);
        master.rows += message.items?.length ?? 0;
        clock.at(clock.monotonicMs() + oneWayMs, () => {
          if (current === end) deliver(v.parse(schema, JSON.parse(text)));
        });
      };
      const end = master.coordinator.join(
        `a${index}`,
        carry(toMember, (message) => client.message(message)),
      );
      current = end;
      client.linked(carry(fromMember, (message) => end.message(message)));
    }

    function unlink(gone = false) {
      current?.close(gone);
      current = undefined;
      client.unlinked();
    }

    /** Asks, and runs the clock until the answer has come. */
    function answer(request = {}, how: 'admit' | 'check' = 'admit') {
      const startMs = clock.monotonicMs();
      const asked = one.ask(how, request);
      while (!asked.status && clock.monotonicMs() < startMs + 20_000) run(1);
      return { ...asked, waitedMs: asked.atMs! - startMs };
    }

    /** A client that keeps on trying to move so many bytes a second, in ten writes. */
    function paced(bytesPerSecond: number, request = {}) {
      const { transfer } = answer(request);
      const state = { transfer, bytes: 0, stopped: false };
      let [owed, waiting] = [0, false];
      const send = () => {
        const given = state.stopped ? 0 : transfer.spend('down', Math.min(owed, 65_536));
        state.bytes += given;
        owed -= given;
        waiting = owed > 0 && !state.stopped;
        if (waiting && given === 65_536) send();
        else if (waiting) transfer.wait('down', send);
      };
      const write = () => {
        owed = Math.min(owed + bytesPerSecond / 10, 2 * bytesPerSecond);
        if (!waiting) send();
        if (!state.stopped) clock.at(clock.monotonicMs() + 100, write);
      };
      write();
      return state;
    }

    /** Requests at random times. `bytes` counts those admitted, so that `rates` can read it. */
    function requests(perSecond: number, request = {}) {
      const state = { bytes: 0, refused: 0, waited: 0, stopped: false };
      let seed = index + 1;
      const next = () => {
        const pending = one.gate.admit({ uid: 'ann', dst: 'site', ...request }, (outcome) => {
          if (!outcome.ok) return void state.refused++;
          state.bytes++;
          outcome.finish();
        });
        if (pending) state.waited++;
        seed = (seed * 48_271) % 2_147_483_647;
        const gapMs = (2000 * (seed / 2_147_483_647)) / perSecond;
        if (!state.stopped) clock.at(clock.monotonicMs() + gapMs, next);
      };
      next();
      return state;
    }

    link();
    return { ...one, client, link, unlink, answer, paced, requests };
  });
  run(200);

  const setZone = (next: Partial<Zone>) => agents.forEach((agent) => agent.setZone(next));
  return { clock, master, newMaster, agents, run, setZone, rates: agents[0].rates };
}
