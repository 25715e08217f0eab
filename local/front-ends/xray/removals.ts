import { shown } from '../../../shared/text/words.js';
import { type FrontEndContext, flushed } from '../front-end.js';
import type { XrayApi } from './api.js';
import type { XraySettings } from './settings.js';

interface Removal {
  readonly tag: string;
  /** This is what puts the user back, in Base64. */
  readonly user: string;
  /** This is the user's login in the file at the time, which shows whether it was edited since. */
  readonly listed: string | undefined;
}

interface Saved {
  readonly runId: string;
  readonly users: [string, Removal[]][];
}

/**
 * This takes users out of one run of the program, and puts back only those that it took out. A
 * removal is on disk before it is made, and until it is undone. A new run has all its users again.
 */
export class Removals {
  private readonly key: string;
  private readonly removed: Map<string, Removal[]>;

  constructor(
    source: string,
    private readonly runId: string,
    private readonly api: XrayApi,
    private readonly settings: () => XraySettings,
    private readonly context: Pick<FrontEndContext, 'gate' | 'log'>,
  ) {
    this.key = `xray-removed:${source}`;
    const checkpoint = context.gate.getCheckpoint(this.key);
    const saved = checkpoint === undefined ? undefined : (JSON.parse(checkpoint) as Saved);
    this.removed = new Map(saved?.runId === runId ? saved.users : []);
    if (saved && saved.runId !== runId) context.gate.setCheckpoint(this.key, undefined);
  }

  has(email: string): boolean {
    return this.removed.has(email);
  }

  emails(): Iterable<string> {
    return this.removed.keys();
  }

  /** `reasons` has the reason of each user's refusal. The result has the faults, by user. */
  async takeOut(reasons: ReadonlyMap<string, string>): Promise<Map<string, string>> {
    const liveTags = await this.api.inboundTags();
    const faults = new Map<string, string>();
    const plans: { email: string; earlier: Removal[]; found: Removal[] }[] = [];
    for (const email of reasons.keys()) {
      const earlier = this.removed.get(email) ?? [];
      const found = await this.find(email, liveTags);
      if (!found) {
        const cause = 'it is in no tagged inbound of the file, and could not be put back';
        if (earlier.length === 0) faults.set(email, `cannot take ${shown(email)} out: ${cause}`);
      } else if (found.length > 0) plans.push({ email, earlier, found });
    }
    if (plans.length === 0) return faults;
    for (const { email, earlier, found } of plans) this.set(email, merged(found, earlier));
    this.save();
    await flushed(this.context.gate);
    for (const { email, earlier, found } of plans) {
      const made: Removal[] = [];
      for (const removal of found) {
        const outcome = await this.api.removeUser(removal.tag, email);
        if (outcome === true) made.push(removal);
        else if (outcome) faults.set(email, `cannot take ${shown(email)} out: ${outcome}`);
      }
      // A user who was not there was removed by someone else, and is not Weir's to put back.
      this.set(email, merged(made, earlier));
      if (made.length === 0) continue;
      this.context.log.info({ uid: email, reason: reasons.get(email) }, 'took a user out');
    }
    this.save();
    return faults;
  }

  /** The result has the faults, by user. */
  async putBack(emails: readonly string[]): Promise<Map<string, string>> {
    const faults = new Map<string, string>();
    for (const email of emails) {
      const left: Removal[] = [];
      let added = false;
      for (const removal of this.removed.get(email) ?? []) {
        const user = this.userToAdd(email, removal);
        const outcome = user !== undefined && (await this.api.addUser(removal.tag, email, user));
        if (typeof outcome === 'boolean') added ||= outcome;
        else {
          left.push(removal);
          faults.set(email, `cannot put ${shown(email)} back: ${outcome}`);
        }
      }
      this.set(email, left);
      if (added) this.context.log.info({ uid: email }, 'put a user back');
    }
    this.save();
    return faults;
  }

  /** The result is undefined if neither the file nor the program can say where the user is. */
  private async find(email: string, liveTags?: string[]): Promise<Removal[] | undefined> {
    const { users, document } = this.settings();
    const logins = users.get(email);
    const tags = liveTags ?? document.inbounds.map(({ tag }) => tag).filter(Boolean);
    let found: Removal[] | undefined;
    for (const tag of tags) {
      const login = logins?.get(tag);
      // Xray tells what it has now, which a panel may have changed without writing the file.
      const user = (await this.api.findUser(tag, email)) ?? (login && this.api.encodeUser(login));
      if (user === undefined) continue;
      found ??= [];
      if (user === 'absent') continue;
      found.push({ tag, user: user.toString('base64'), listed: JSON.stringify(login) });
    }
    return found;
  }

  /** An edit of the file wins: a deleted user stays out, and a changed one has the new secret. */
  private userToAdd(email: string, { tag, user, listed }: Removal): Buffer | undefined {
    const login = this.settings().users.get(email)?.get(tag);
    if (JSON.stringify(login) === listed) return Buffer.from(user, 'base64');
    return login && this.api.encodeUser(login);
  }

  private set(email: string, removals: Removal[]): void {
    if (removals.length > 0) this.removed.set(email, removals);
    else this.removed.delete(email);
  }

  private save(): void {
    const saved: Saved = { runId: this.runId, users: [...this.removed] };
    this.context.gate.setCheckpoint(this.key, JSON.stringify(saved));
  }
}

function merged(newer: readonly Removal[], older: readonly Removal[]): Removal[] {
  return [...newer, ...older.filter(({ tag }) => !newer.some((one) => one.tag === tag))];
}
