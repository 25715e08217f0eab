// What every server must hold of accounts at the end. The caller owes rolled up journals.
import { ACCOUNT_SPAN } from '../../../master/storage/account-usage.js';
import { ACCOUNT, isAccountUnit } from '../../../shared/accounts/counters.js';
import type { RecordChange } from '../../../shared/accounts/records.js';
import { quarterAt, WINDOWS, type Calendar, type Span } from '../../../shared/calendar.js';
import { sql } from '../../../shared/sql.js';
import type { Fleet, ServerLife } from '../fleet.js';
import { accountWindows, WHOLE_TERM, type AccountBooks } from './account-books.js';
import { Effect, type Adjustment } from './adjustments.js';
import { nameOf, possiblyIn, surelyCharged, surelyIn, type Counter } from './books.js';
import { mayBeTooLow, type Complaint } from './convergence.js';
import { inForceOf, range } from './ledgers.js';

/** A change to a record, as the seller made it. What is not confirmed may have been lost. */
export type MadeChange = RecordChange & { confirmed: boolean };

const RECORDS = `SELECT body FROM accounts UNION ALL SELECT body FROM records
  UNION ALL SELECT claim || ' ' || account FROM claims ORDER BY 1`;
const USAGE = `SELECT json_array(counter, span, start, agent, down, up, charged) FROM account_usage ORDER BY 1`;

function differenceIn({ liveServers }: Fleet, query: string): Complaint {
  const [rows, ...others] = liveServers.map(({ store }) =>
    sql<string>(store.db, query).pluck().all(),
  );
  for (const other of others) {
    const at = [...rows!, ''].findIndex((row, i) => row !== (other[i] ?? ''));
    if (at >= 0) return `the servers have ${rows![at]} and ${other[at]}`;
  }
  return undefined;
}

/** All servers have the same records, with each confirmed value or a rival of it. */
export function recordsAgree(fleet: Fleet, changes: readonly MadeChange[]): Complaint {
  for (const life of fleet.liveServers) {
    for (const [place, { kind, key, values, confirmed }] of changes.entries()) {
      if (!confirmed) continue;
      const stored = life.server.ledger.accounts.record(kind, key)?.values ?? {};
      // The sides of a split, and masters whose clocks differ, may order two writes either way.
      const inOrder = fleet.profile.strict && !fleet.database;
      const rivals = changes.slice(inOrder ? place : 0).filter((one) => one.key === key);
      const lost = Object.keys(values).find(
        (name) =>
          !rivals.some(
            (one) =>
              name in one.values &&
              JSON.stringify(one.values[name]) === JSON.stringify(stored[name]),
          ),
      );
      if (lost) return `${life.node.host} has lost the confirmed "${lost}" of ${key}`;
    }
    const complaint = removedStayAway(life, changes);
    if (complaint) return complaint;
  }
  return differenceIn(fleet, RECORDS);
}

function removedStayAway({ node, store }: ServerLife, changes: readonly MadeChange[]): Complaint {
  const text = 'SELECT id FROM accounts UNION SELECT account FROM claims';
  const ids = sql<string>(store.db, text).pluck().all();
  const back = changes.find(
    ({ key, values, confirmed }) => confirmed && 'removed' in values && ids.includes(key),
  );
  return back && `the removed account ${back.key} is back at ${node.host}`;
}

/** Each term has been charged what moved times its weight, in all and in its present windows. */
export function accountsExact(
  fleet: Fleet,
  books: AccountBooks,
  calendar: Calendar,
  made: readonly Adjustment[],
): Complaint {
  const { book, forgotten } = books;
  if (forgotten) return `${forgotten.life.node.host} never asked whose ${forgotten.uid} is`;
  const differs = (counter: Counter, span: Span, counted: number): Complaint => {
    const rounding = books.roundingOf(counter.uid) + 0.001;
    const least = book.sum(counter, (one) => surelyCharged(one) && surelyIn(span, one));
    const most = book.sum(counter, (one) => one.state === 'saved' && possiblyIn(span, one));
    if (counted <= most + rounding && (counted >= least - rounding || mayBeTooLow(fleet)))
      return undefined;
    return `the account ${nameOf(counter)} is charged ${counted} from ${span.start}, and ${range(least, most)} is due`;
  };
  const text = `SELECT counter, charged FROM account_usage WHERE span = ${ACCOUNT_SPAN.term}`;
  const stored = new Map(sql<[string, number]>(fleet.liveServers[0]!.store.db, text).raw().all());
  for (const uid of new Set([...stored.keys(), ...Array.from(book.counters(), ({ uid }) => uid)])) {
    const complaint = differs({ unit: ACCOUNT, uid }, WHOLE_TERM, stored.get(uid) ?? 0);
    if (complaint) return complaint;
  }
  const inForce = inForceOf(fleet, made);
  for (const counter of [...book.counters(), ...made.filter(({ unit }) => isAccountUnit(unit))]) {
    const { unit, uid } = counter;
    for (const { node, process, server } of fleet.liveServers) {
      const { ledger } = server;
      // A term may have been lost with its server, after an agent had heard of it.
      if (
        !ledger.accounts
          .evenIfRemoved(uid.split(':')[0]!)
          ?.terms.some(({ id }) => uid.endsWith(`:${id}`))
      )
        continue;
      const windows = accountWindows(unit, calendar, quarterAt(process.wallMs()));
      const { used, extra } = ledger.read(unit, uid, ledger.windowsOf(unit, uid));
      for (const window of WINDOWS) {
        const { extraBytes } = new Effect(inForce, counter, window, windows[window]);
        if (extra[window] !== extraBytes) {
          return `${node.host} has top-ups of ${extra[window]} for ${nameOf(counter)}, not ${extraBytes}`;
        }
        const complaint = differs(counter, windows[window], used[window]);
        if (complaint) return complaint;
      }
    }
  }
  return differenceIn(fleet, USAGE);
}
