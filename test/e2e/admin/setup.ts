import type { Page } from '../../../master/admin/http/paging.js';
import type { Count } from '../../../shared/zone.js';
import { cluster } from '../../support/cluster.js';
import { testNowMs } from '../../support/date.js';
import type { Master } from '../../support/fleet.js';
import { seedMaster, type Seed } from '../../support/seed.js';

/** A running master that starts with some usage. */
export async function seeded(
  rules: string,
  seeds: Seed[],
  { config = '', timezone = 'UTC', count = 'both' as Count } = {},
) {
  const fleet = cluster();
  const settings = `timezone ${timezone}\ncount ${count}\n${config}`;
  const master = await fleet.master({ rules, config: settings, start: false });
  const dated = seeds.map((seed) => ({ at: testNowMs(), ...seed }));
  seedMaster(master, dated, timezone, count);
  await master.start();
  return { fleet, master };
}

/** The items of all pages. The route must have a query already. */
export async function allPages<Item>(master: Master, route: string) {
  const items: Item[] = [];
  for (let cursor: string | null = ''; cursor !== null;) {
    const page: Page<Item> = await master.api(route + (cursor && `&cursor=${cursor}`));
    items.push(...page.items);
    cursor = page.next;
  }
  return items;
}

/** The status and the message of a request that should fail. */
export async function refusal(master: Master, route: string, body?: unknown) {
  const response = await master.fetch(route, body);
  return `${response.status} ${(await response.json()).error}`;
}
