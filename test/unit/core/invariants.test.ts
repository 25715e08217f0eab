// Each invariant of docs/contributing/protocol.md is broken on purpose, and stops the step that would break it.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { Grants } from '../../../master/grants/grants.js';
import { GIB, KIB, MIB } from '../../../shared/bytes.js';
import { systemClock } from '../../../shared/clock.js';
import { Coordinator } from '../../../shared/shares/coordinator.js';
import { ManualFleet } from '../../support/manual-fleet.js';
import { ROOT } from '../../support/tree.js';

afterEach(() => vi.restoreAllMocks());

const ANN = { unit: '*', uid: 'ann' };

/** Opens a link by hand, and gives the function that sends on it. */
function linkTo({ server }: ManualFleet) {
  const link = server.agents.open({ name: 'by hand', run: 'r' }, { send() {}, close() {} });
  link.message({ type: 'hello', listed: false, lost: null, digest: null });
  return link.message;
}

function admitted({ agent }) {
  let transfer;
  agent.admit({ uid: 'ann', dst: 'a' }, (outcome) => (transfer = outcome));
  return transfer;
}

const BREACHES = {
  1({ server }) {
    vi.spyOn(Grants.prototype, 'largestGrant').mockReturnValue(GIB);
    const ask = { type: 'ask', ...ANN, bytes: GIB, urgent: false };
    server.agents.grants.ask(server.holders.seen('other'), ask);
  },
  2(_, edge) {
    vi.spyOn(edge.agent.master.grants, 'allowanceFor').mockReturnValue(GIB);
    admitted(edge).spend('down', 20 * MIB);
  },
  3(_, edge) {
    admitted(edge).spend('down', 1);
    edge.agent.master.grants.declare(() => {});
  },
  4(_, edge) {
    const counter = edge.agent.master.grants.counters.get('*', 'ann');
    counter.unreleased++;
    counter.takeRelease();
  },
  5: (_, edge) => edge.agent.master.grants.receive({ type: 'grant', ...ANN, bytes: GIB }),
  6: (fleet) => linkTo(fleet)({ type: 'requests', items: [] }),
  7: (_, edge) => admitted(edge).spend('down', 1.5),
  8(fleet) {
    vi.spyOn(fleet.server.cluster, 'whenSafe').mockImplementationOnce((done) => done());
    linkTo(fleet)({ type: 'report', run: 'r', seq: 1, usage: [] });
  },
  9(fleet) {
    const send = linkTo(fleet);
    for (let seq = 1; seq <= 257; seq++) send({ type: 'report', run: 'r', seq, usage: [] });
  },
  10() {
    const coordinator = new Coordinator(systemClock, () => true);
    const link = coordinator.join('by hand', () => {});
    try {
      for (let times = 0; times < 2; times++)
        link.message({ type: 'declare', items: [], last: true });
    } finally {
      coordinator.stop();
    }
  },
  11(fleet) {
    const send = linkTo(fleet);
    send({ type: 'declare', holdings: [], last: true });
    vi.spyOn(fleet.server.ledger.owned, 'hasCounter').mockReturnValue(false);
    send({ type: 'requests', items: [{ type: 'ask', ...ANN, bytes: KIB, urgent: false }] });
  },
};

test.each(Object.entries(BREACHES))('a breach of invariant %s is stopped', (number, breach) => {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -');
  const edge = fleet.edge();
  edge.get('ann', KIB);
  fleet.run(500);
  expect(() => breach(fleet, edge)).toThrow(`(invariant ${number})`);
  expect(fleet.used('ann')).toBe(number === '3' ? KIB + 1 : KIB);
});

test('the docs list those invariants, and the files that check them', () => {
  const page = readFileSync(join(ROOT, 'docs/contributing/protocol.md'), 'utf8');
  const rows = [...page.matchAll(/^\| (\d+) +\|.*\|(.*)\|$/gm)];
  expect(rows.map(([, number]) => number)).toEqual(Object.keys(BREACHES));
  for (const [, number, files] of rows) {
    for (const [, file] of files.matchAll(/`(.*?)`/g)) {
      expect(readFileSync(join(ROOT, file), 'utf8')).toMatch(
        RegExp(`invariant\\([^;]*\\s${number},`),
      );
    }
  }
});
