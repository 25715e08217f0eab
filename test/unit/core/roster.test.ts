import { expect, test } from 'vitest';
import { ManualFleet } from '../../support/manual-fleet.js';

const START_MS = Date.parse('2026-06-10T12:01:00Z');

function start() {
  const fleet = new ManualFleet('* * CHECK 0 1h 10m - -');
  const edges = [fleet.edge(), fleet.edge()];
  fleet.run(10_000);
  const names = () => fleet.server.roster.list().map(({ name }) => name);
  /** How far the ledger's completeness lies behind the present. */
  const lagMs = () =>
    START_MS + fleet.time.monotonicMs() - fleet.server.roster.completeThroughMs()!;
  return { fleet, edges, names, lagMs };
}

test('an agent that stays away is listed, across a restart too, and holds completeness back', () => {
  const { fleet, edges, names, lagMs } = start();
  expect(lagMs()).toBeLessThan(2000);
  edges[0].goOffline();
  fleet.run(16 * 60_000);
  fleet.restart();
  fleet.run(5000);
  expect(names()).toEqual(['edge-0', 'edge-1']);
  expect(lagMs()).toBeGreaterThan(16 * 60_000);
  edges[0].goOnline();
  fleet.run(2000);
  expect(lagMs()).toBeLessThan(2000);
});

test('one that stops with everything reported, or is retired, is not waited for', () => {
  const { fleet, edges, names, lagMs } = start();
  edges[0].agent.stop(() => {});
  edges[1].goOffline();
  fleet.run(60_000);
  expect(names()).toEqual(['edge-1']);
  fleet.server.retire('edge-1', () => {});
  fleet.run(100);
  fleet.restart();
  expect(names()).toEqual([]);
  expect(lagMs()).toBeLessThan(1);
  edges[1].goOnline();
  expect(names()).toEqual(['edge-1']);
});

test('completeness waits for the disk, and for a log that is behind', () => {
  const { fleet, edges, lagMs } = start();
  fleet.diskStuck = true;
  edges[0].use('ann', 1);
  fleet.run(30_000);
  expect(lagMs()).toBeGreaterThan(30_000);
  fleet.diskStuck = false;
  for (let line = 0; line < 10; line++) edges[0].use('ann', 1, { ageMs: 60_000 });
  expect(lagMs()).toBeGreaterThan(60_000);
});

test("an agent's warnings reach the master, and are withdrawn", () => {
  const { fleet, edges } = start();
  const warnings = () => (
    fleet.run(1100),
    fleet.server.agents.sessions.get('edge-0')!.status!.warnings
  );
  edges[0].agent.setWarning('nginx', `Nothing is counted${'.'.repeat(1000)}`);
  expect(warnings()).toEqual([expect.stringMatching(/^Nothing is counted\.{382}$/)]);
  edges[0].agent.setWarning('nginx', undefined);
  expect(warnings()).toEqual([]);
});

test('an agent that reads a log stays listed after a clean stop, as the log may go on', () => {
  const { fleet, edges, names, lagMs } = start();
  edges[0].use('ann', 1, { ageMs: 3_600_000 });
  edges[0].agent.stop(() => {});
  fleet.run(5000);
  expect(names()).toEqual(['edge-0', 'edge-1']);
  expect(lagMs()).toBeGreaterThan(3_600_000);
});
