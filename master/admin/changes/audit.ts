import * as v from 'valibot';
import { ACCOUNT, accountIdOf, isAccountUnit, PREPAID } from '../../../shared/accounts/counters.js';
import type { ChangeValues } from '../../../shared/accounts/records.js';
import { isoTime, type PerWindow, type WindowName } from '../../../shared/calendar.js';
import { HttpError } from '../../../shared/net/http.js';
import { shown } from '../../../shared/text/words.js';
import { shownUid } from '../../../shared/uid.js';
import type { Adjustment } from '../../../shared/wire/entry.js';
import type { Ledger } from '../../ledger/ledger.js';
import { requireRollUp } from '../http/disk.js';
import * as field from '../http/fields.js';
import { cursor, pageOf, WHOLE_NUMBER, type Page } from '../http/paging.js';
import { getRoute, type AdminContext } from '../http/route.js';

/** Clients of 0.2.0 read `forgiven` from every entry that is not a top-up. */
const NOTHING_FORGIVEN = { month: 0, day: 0, quarter: 0 };
const ERASED = '(erased)';

export type AuditEntry = {
  readonly id: string;
  readonly at: string;
  /** This is a unit of the rules, or else `ACCOUNT`, `PLAN` or `TOKEN`, whose name is then in `uid`. */
  readonly unit: string;
  /** A unit's total has no UID. */
  readonly uid: string | null;
  /** This is the account's present name. */
  readonly account: string | null;
  /** The client says who the actor is, and the server says which token it bore. */
  readonly actor: string;
  readonly token: string | null;
  readonly note: string;
} & (
  | {
      readonly type: 'topup';
      readonly window: WindowName | 'total';
      readonly bytes: number;
      readonly undone: boolean;
    }
  | { readonly type: 'reset'; readonly forgiven: PerWindow<number>; readonly undone: boolean }
  | { readonly type: 'undo'; readonly undoes: string; readonly forgiven: PerWindow<number> }
  | {
      readonly type: 'change';
      /** An action reads like `account.renew` or `plan.set`. */
      readonly action: string;
      readonly subject: string;
      readonly detail: string;
      readonly forgiven: PerWindow<number>;
    }
);

function accountName({ accounts }: Ledger, id: string): string {
  return accounts.evenIfRemoved(id)?.name ?? ERASED;
}

export function auditEntryOf(
  ledger: Ledger,
  adjustment: Adjustment & { undone: boolean },
): AuditEntry {
  const { id, atMs, unit, uid, actor, token = null, note, undone } = adjustment;
  const account = isAccountUnit(unit) ? accountName(ledger, accountIdOf(uid)) : null;
  const whose = account === null ? { unit, uid: shownUid(uid) } : { unit: ACCOUNT, uid: account };
  const common = { id, at: isoTime(atMs), ...whose, account, actor, token, note };
  if (adjustment.type === 'undo') {
    return { type: 'undo', ...common, undoes: adjustment.undoes, forgiven: NOTHING_FORGIVEN };
  }
  if (adjustment.type === 'reset')
    return { type: 'reset', ...common, forgiven: adjustment.forgiven, undone };
  const window = unit === PREPAID ? 'total' : adjustment.window;
  return { type: 'topup', ...common, window, bytes: adjustment.bytes, undone };
}

export function changeEntryOf(ledger: Ledger, id: string, change: ChangeValues): AuditEntry {
  const { atMs, action, actor, token = null, note = '', detail } = change;
  const unit = action.split('.')[0]!.toUpperCase();
  const account = unit === ACCOUNT && change.subject ? accountName(ledger, change.subject) : null;
  const subject = account ?? change.subject;
  const pool = change.pool && `pool ${accountName(ledger, change.pool)}`;
  return {
    type: 'change',
    ...{ id, at: isoTime(atMs), unit, uid: subject, account, actor, token, note, action, subject },
    detail: [typeof detail === 'string' && detail, pool].filter(Boolean).join(', '),
    forgiven: NOTHING_FORGIVEN,
  };
}

/** The audit of a removed account stays, until it is erased. */
async function accountIdNamed(name: string, { server, queries }: AdminContext): Promise<string> {
  const id =
    server.ledger.accounts.byName(name)?.id ?? (await queries.run('findRemovedAccount', name));
  if (id === undefined) throw new HttpError(404, `there is no account ${shown(name)}`);
  return id;
}

export const auditRoute = getRoute(
  '/api/audit',
  {
    ...field.counterFilter,
    account: v.optional(field.uid),
    limit: field.limit(100, 1000),
    cursor: cursor({ atMs: WHOLE_NUMBER, id: v.string() }),
  },
  async (
    { uid, unit, account, limit: count, cursor: from },
    context,
  ): Promise<Page<AuditEntry>> => {
    const { ledger } = context.server;
    if (account !== undefined && (uid ?? unit) !== undefined) {
      throw new HttpError(400, 'account: give it without uid and unit');
    }
    if (!from) await requireRollUp(context);
    const accountId = account && (await accountIdNamed(account, context));
    const { rows, next } = await context.queries.run('listAudit', {
      uid,
      unit,
      accountId,
      from,
      count,
    });
    const entries = rows.map((row) =>
      'action' in row ? changeEntryOf(ledger, row.id, row) : auditEntryOf(ledger, row),
    );
    return pageOf(entries, next);
  },
);
