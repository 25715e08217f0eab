import { getOrAdd, sum } from '../../../shared/collections.js';
import type { AddressList } from '../../shares/fleet-shares.js';
import { uid } from '../http/fields.js';
import { addressesOf } from '../http/other-masters.js';
import { getRoute } from '../http/route.js';

/** This address holds one of a user's places in a zone. */
export interface UserAddress {
  /** It is an IPv4 address, or an IPv6 /64. */
  readonly address: string;
  readonly zone: number;
  /** This is the limit in the master's zone, which an agent's own zone may replace. */
  readonly limit: number | null;
  readonly agents: readonly string[];
  readonly transfers: number;
  /** It is null while a transfer is open. */
  readonly free_in_seconds: number | null;
}

export interface AddressReport {
  /** This says whether any zone of the master limits addresses. */
  readonly active: boolean;
  readonly addresses: readonly UserAddress[];
  /** These agents are linked, but did not answer in time. */
  readonly unanswered: readonly string[];
}

export const addressesRoute = getRoute(
  '/api/addresses',
  { uid },
  async ({ uid }, context): Promise<AddressReport> => {
    const { server } = context;
    const user = server.ledger.accounts.resolve(uid)?.id ?? uid;
    const { items, unanswered } = await addressesOf(context, user);
    const { zones } = server.policy;
    const places = new Map<string, AddressList['items']>();
    for (const item of items) getOrAdd(places, `${item.zone} ${item.address}`, () => []).push(item);
    const addresses = Array.from(places.values(), (uses): UserAddress => {
      const { address, zone } = uses[0]!;
      const transfers = sum(uses.map(({ open }) => open));
      const freeInMs = Math.max(...uses.map((use) => use.freeInMs));
      return {
        address,
        zone,
        limit: zones.find(({ number }) => number === zone)?.addresses ?? null,
        agents: server.roster.agentsOf(uses.map(({ agent }) => agent)),
        transfers,
        free_in_seconds: transfers > 0 ? null : Math.ceil(freeInMs / 1000),
      };
    });
    addresses.sort((a, b) => a.zone - b.zone || a.address.localeCompare(b.address));
    return {
      active: zones.some((zone) => zone.addresses),
      addresses,
      unanswered: server.roster.agentsOf(unanswered),
    };
  },
);
