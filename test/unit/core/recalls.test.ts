import { describe, expect, it, vi } from 'vitest';
import { KIB, MIB } from '../../../shared/bytes.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { zoneOf } from '../../support/zone.js';

const LIMIT = 100 * KIB;
/** Every other message from the master says that a report has arrived. */
const NOT_ABOUT_REPORTS = ['welcome', 'policy', 'policy-part', 'time', 'answers'];

/** Two agents. The first hears nothing of its reports until `resume`, and has stopped sending any. */
function withReportsHeldUp(idle) {
  const fleet = new ManualFleet(`* * CHECK 0 ${idle} ${LIMIT} - -`);
  const { agents } = fleet.server;
  const open = agents.open.bind(agents);
  let held = [];
  vi.spyOn(agents, 'open').mockImplementationOnce((caller, channel) => {
    const send = (message) => {
      if (!held || NOT_ABOUT_REPORTS.includes(message.type)) channel.send(message);
      else held.push(() => channel.send(message));
    };
    return open(caller, { ...channel, send });
  });
  const [slow, other] = [fleet.edge(), fleet.edge()];
  let sent = 0;
  fleet.runUntil('a report that is not sent', () => {
    sent += slow.get('filler', 1).bytes;
    return fleet.used('filler') < sent;
  });
  const resume = () => {
    for (const deliver of held) deliver();
    held = undefined;
  };
  return { fleet, slow, other, resume };
}

describe('an agent whose reports wait to be sent', () => {
  it.each([
    ['before its bytes are saved', 0],
    ['after its bytes are saved', 1000],
  ])('gives no spent byte back to a recall that comes %s', (_, pauseMs) => {
    const { fleet, slow, other, resume } = withReportsHeldUp('1h');
    expect(slow.get('ann', 40 * KIB).bytes).toBe(40 * KIB);
    fleet.run(pauseMs);
    const { outcome, over } = other.begin('ann', LIMIT);
    expect([fleet.used('ann'), outcome.bytes]).toEqual([0, 0]);
    resume();
    fleet.runUntil('the download', over);
    expect(outcome.bytes).toBe(60 * KIB);
  });

  it('answers a recall for a user who has left its memory only after it has given the grant back', () => {
    const { fleet, slow, other, resume } = withReportsHeldUp('1');
    slow.get('ann', 40 * KIB);
    fleet.run(4000);
    const { outcome, over } = other.begin('ann', 60 * KIB);
    fleet.run(500);
    resume();
    fleet.runUntil('the download', over);
    expect(outcome).toEqual({ bytes: 60 * KIB });
  });
});

describe('the master', () => {
  it('recalls a grant when bytes that are charged afterwards elsewhere use up the limit', () => {
    const fleet = new ManualFleet(`* * CHECK 0 1h ${LIMIT} - -`);
    const [holding, logging] = [fleet.edge(), fleet.edge()];
    expect(holding.get('ann', KIB).bytes).toBe(KIB);
    logging.agent.charge({ uid: 'ann', dst: 'site.example', down: LIMIT, up: 0 });
    fleet.run(500);
    expect(holding.get('ann', KIB)).toMatchObject({ bytes: 0, refusal: { reason: 'quota' } });
  });

  it('grants at most half of what is left, down to 256 KiB', () => {
    const fleet = new ManualFleet('* * CHECK 0 1h 32m - -');
    const edge = fleet.edge();
    const grants = [];
    edge.loses = ({ items = [] }) => {
      for (const { type, bytes } of items) if (type === 'grant' && bytes > 0) grants.push(bytes);
      return false;
    };
    expect(edge.get('ann', 64 * MIB).bytes).toBe(32 * MIB);
    let left = 32 * MIB;
    for (const bytes of grants) {
      expect(bytes).toBeLessThanOrEqual(Math.max(256 * KIB, left / 2));
      left -= bytes;
    }
    expect(left).toBe(0);
  });
});

it('keeps a user slowed while a silent agent holds the rest of an exhausted= limit', () => {
  const fleet = new ManualFleet(`* * CHECK 0 1h ${LIMIT} - - exhausted=1`, {
    zones: [zoneOf({ number: 1 })],
  });
  const [silent, edge] = [fleet.edge(), fleet.edge()];
  silent.get('ann', KIB);
  fleet.run(500);
  silent.goOffline();
  let transfer;
  edge.agent.admit({ uid: 'ann', dst: 'site.example' }, (outcome) => (transfer = outcome));
  fleet.runUntil('the admission', () => transfer);
  // This is enough of the first grant for the agent to ask for the next in advance.
  expect(transfer.spend('down', 600 * KIB)).toBe(600 * KIB);
  fleet.run(100);
  expect(transfer.zone?.number).toBe(1);
});
