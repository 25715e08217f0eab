// The wire knows addresses, and the ledger knows UIDs. Those that share either are compared together.
import { isIP } from 'node:net';
import { prefixLengthOf, rangeAround } from '../../shared/accounts/claims.js';
import { getOrAdd } from '../../shared/collections.js';
import { rangeMatcher } from '../../shared/net/address.js';
import type { UserUsage } from './ledger.js';
import type { Wire } from './wire.js';

/** In `--user`, this name stands for every login that has no address otherwise. */
export const OTHER_LOGINS = '*';

/** The operator says that this user's traffic comes from these ranges. */
export interface NamedUser {
  readonly uid: string;
  readonly ranges: readonly string[];
}

export interface Group {
  /** These are UIDs of the ledger or of `--user`. A name that only the wire has is never here. */
  readonly uids: string[];
  readonly addresses: string[];
}

export class Groups {
  private readonly placed: Set<string>;
  private readonly isClient: (address: string) => boolean;

  constructor(
    private readonly wire: Wire,
    private readonly named: readonly NamedUser[],
    clients: readonly string[] | undefined,
  ) {
    const seen = [...wire.logins.values()].flatMap((logins) => [...logins]);
    this.placed = new Set([...seen, ...named.map(({ uid }) => uid)]);
    // Without --clients, an address that the capture lacks may be served somewhere else.
    this.isClient = clients ? rangeMatcher(clients) : () => false;
  }

  /** The ledger's rows of this UID are needed. */
  wants(uid: string): boolean {
    if (this.placed.has(uid) || prefixLengthOf(uid) !== undefined) return true;
    if (isIP(uid)) return this.wire.byAddress.has(uid) || this.isClient(uid);
    return this.placed.has(OTHER_LOGINS);
  }

  form(ledger: ReadonlyMap<string, UserUsage>): Group[] {
    const ofUid = new Map<string, Group>();
    const groups = new Set<Group>();
    const groupOf = (uid: string): Group =>
      getOrAdd(ofUid, uid, () => ({ uids: [uid], addresses: [] }));
    const lengths = new Set([...ledger.keys()].flatMap((uid) => prefixLengthOf(uid) ?? []));
    const matchers = this.named.map(({ uid, ranges }) => ({ uid, has: rangeMatcher(ranges) }));
    const otherLogins = [...ledger.keys()].filter((uid) => isLogin(uid) && !this.placed.has(uid));
    const join = (uids: readonly string[]): Group => {
      const parts = [...new Set(uids.map(groupOf))].sort((a, b) => b.uids.length - a.uids.length);
      const group = parts.shift() ?? { uids: [], addresses: [] };
      for (const part of parts) {
        for (const uid of part.uids) ofUid.set(uid, group);
        for (const uid of part.uids) group.uids.push(uid);
        for (const address of part.addresses) group.addresses.push(address);
        groups.delete(part);
      }
      groups.add(group);
      return group;
    };
    if (this.placed.has(OTHER_LOGINS)) join([OTHER_LOGINS, ...otherLogins]);
    for (const address of this.wire.byAddress.keys()) {
      const networks = [...lengths].flatMap((bits) => rangeAround(address, bits) ?? []);
      const own = [address, ...networks, ...(this.wire.logins.get(address) ?? [])];
      const given = matchers.filter(({ has }) => has(address)).map(({ uid }) => uid);
      join([...own.filter((uid) => ledger.has(uid)), ...given]).addresses.push(address);
    }
    for (const uid of ledger.keys()) {
      if (isLogin(uid) || this.isClient(uid.split('/')[0]!)) join([uid]);
    }
    return [...groups];
  }
}

export function isLogin(uid: string): boolean {
  return !isIP(uid) && prefixLengthOf(uid) === undefined;
}
