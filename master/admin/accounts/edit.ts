// These routes make, change, rename and remove accounts.
import * as v from 'valibot';
import { prefixLengthOf } from '../../../shared/accounts/claims.js';
import { generatePassword, hashPassword } from '../../../shared/accounts/passwords.js';
import type { Account, AccountValues } from '../../../shared/accounts/records.js';
import { HttpError } from '../../../shared/net/http.js';
import { shown } from '../../../shared/text/words.js';
import { canonicalUid } from '../../../shared/uid.js';
import { AUDITED, AUDITED_WITH_REASON, changeOnce, type ChangeResult } from '../changes/commit.js';
import * as field from '../http/fields.js';
import { requireRole } from '../http/roles.js';
import { changeRoute, type AdminContext, type Call } from '../http/route.js';
import { AccountBatch } from './batch.js';
import { describeInput } from './detail.js';
import { ACCOUNT_FIELDS, SWITCH } from './fields.js';
import { findAccount, lookupsOf, requireAccount } from './lookups.js';
import { accountResult, type AccountResult } from './result.js';
import { warnOfLimits } from './settings.js';

const PATH = '/api/accounts/{name}';
const ADD = {
  name: v.optional(field.uid),
  ...ACCOUNT_FIELDS,
  generate_password: SWITCH,
  ...AUDITED_WITH_REASON,
};
const SET = { ...ADD, new_link: SWITCH };

type EditValues = field.Values<typeof ADD> & { new_link?: boolean | null };

export interface RemovalResult extends ChangeResult {
  readonly warnings: readonly string[];
}

export const addRoute = changeRoute(
  PATH,
  ADD,
  (values, context, call) => edit('add', values, context, call),
  {
    method: 'PUT',
  },
);

export const setRoute = changeRoute(
  PATH,
  SET,
  (values, context, call) => edit('set', values, context, call),
  {
    method: 'PATCH',
    role: 'support',
  },
);

async function edit(
  verb: 'add' | 'set',
  values: EditValues,
  context: AdminContext,
  call: Call,
): Promise<AccountResult> {
  const { id, actor, reason, generate_password, new_link, name: repeatedName, ...input } = values;
  if (repeatedName !== undefined && repeatedName !== canonicalUid(call.name)) {
    throw new HttpError(
      400,
      'name: it differs from the name in the path; to change it, use rename',
    );
  }
  if (generate_password && input.password !== undefined) {
    throw new HttpError(400, 'password: give one, or generate_password, but not both');
  }
  const generated = generate_password ? generatePassword() : undefined;
  const password = generated ?? input.password;
  const described = { ...input, password, link: new_link ? 'replaced' : undefined };
  const detail = describeInput(described);
  if (verb === 'set' && detail === '') throw new HttpError(400, 'no field to change is given');
  const onlySuspends = verb === 'set' && detail === describeInput({ suspended: input.suspended });
  if (!onlySuspends) requireRole(call.caller, 'admin', 'changing any field but suspended');

  const extras = {
    passwordHash: password ? await hashPassword(password) : undefined,
    newLink: new_link ?? false,
  };
  const action = `account.${onlySuspends ? (input.suspended ? 'suspend' : 'resume') : verb}`;
  const request = {
    action,
    id,
    actor,
    note: reason,
    input: [detail, { ...input, password: undefined }],
  };
  const outcome = await changeOnce(context, call, request, (requestId) => {
    const lookups = lookupsOf(context);
    const batch = new AccountBatch(lookups, requestId);
    const account = verb === 'set' && requireAccount(lookups.accounts, call.name);
    if (account) batch.set(account, input, extras);
    const subject = account ? account.id : batch.add(call.name, input, extras);
    const pool = input.pool ? findAccount(lookups.accounts, input.pool)!.id : undefined;
    const others = pool ? describeInput({ ...described, pool: undefined }) : detail;
    return { subject, detail: onlySuspends ? '' : others, pool, changes: batch.changes };
  });

  const result = accountResult(context, call, outcome, warnOfLimits(input));
  const { name, starts_at } = result.account;
  const warnings = [
    generated &&
      outcome.repeated &&
      'The password was shown only the first time. Generate another if it is lost.',
    password &&
      name.includes(':') &&
      'A name with a colon cannot log in over HTTP. Give the account a UID without one.',
    input.starts_on_use &&
      starts_at !== null &&
      'The present term has started, so starts_on_use holds from the next renewal.',
  ].filter((warning) => typeof warning === 'string');
  return {
    ...result,
    warnings: [...warnings, ...result.warnings],
    password: outcome.repeated ? undefined : generated,
  };
}

export const renameRoute = changeRoute(
  `${PATH}/rename`,
  { name: field.uid, ...AUDITED },
  async ({ name, ...audited }, context, call): Promise<AccountResult> => {
    const request = {
      action: 'account.rename',
      id: audited.id,
      actor: audited.actor,
      note: audited.note,
      input: name,
    };
    const outcome = await changeOnce(context, call, request, (id) => {
      const lookups = lookupsOf(context);
      const account = requireAccount(lookups.accounts, call.name);
      const batch = new AccountBatch(lookups, id);
      batch.rename(account, name);
      return {
        subject: account.id,
        detail: `from ${account.name} to ${name}`,
        changes: batch.changes,
      };
    });
    const isRuled = context.server.ledger.rules.rulesOfUser(call.name).length > 0;
    const warnings = isRuled ? [`The rules still name ${shown(call.name)}. Change them too.`] : [];
    return accountResult(context, call, outcome, warnings);
  },
);

export const removeRoute = changeRoute(
  PATH,
  { erase: SWITCH, ...AUDITED },
  async ({ erase, id, actor, note }, context, call): Promise<RemovalResult> => {
    const warnings: string[] = [];
    const request = { action: erase ? 'account.erase' : 'account.remove', id, actor, note };
    const { entry, repeated } = await changeOnce(context, call, request, async () => {
      const { accounts, stored } = context.server.ledger;
      const account =
        (erase && (await findRemoved(call.name, context))) || requireAccount(accounts, call.name);
      const members = stored.poolMembers(account.id);
      if (members.length > 0) {
        const cause = `${shown(account.name)} is the pool of other accounts, such as ${shown(members[0]!.name)}`;
        throw new HttpError(409, `${cause}; take them out of it first`);
      }
      const ranges = erase ? everyUidOf(account).filter(isRange) : [];
      if (ranges.length > 0) {
        warnings.push(
          `What single addresses in ${ranges.join(', ')} used on each site is not erased.`,
        );
      }
      const values = {
        removed: true,
        password: null,
        link: null,
        ...(erase && erasure(account, context)),
      } as const;
      return {
        subject: account.id,
        detail: '',
        changes: [{ kind: 'account', key: account.id, values }],
      };
    });
    return { entry, repeated, warnings };
  },
  { method: 'DELETE' },
);

/** An account that was only removed can be erased later, while no other has its name. */
async function findRemoved(
  name: string,
  { server, queries }: AdminContext,
): Promise<Account | undefined> {
  const { accounts } = server.ledger;
  const id = findAccount(accounts, name)
    ? undefined
    : await queries.run('findRemovedAccount', name);
  return id === undefined ? undefined : accounts.evenIfRemoved(id);
}

function everyUidOf({ name, uids = [], formerUids = [] }: Account): string[] {
  return [...new Set([name, ...uids, ...formerUids])];
}

function isRange(uid: string): boolean {
  return prefixLengthOf(uid) !== undefined;
}

/** A UID that has passed to another account keeps its history. */
function erasure(account: Account, { server: { ledger } }: AdminContext): Partial<AccountValues> {
  const isOwn = (uid: string): boolean =>
    (ledger.accounts.ownerOf(uid) ?? account).id === account.id;
  const erasedUids = everyUidOf(account).filter((uid) => !isRange(uid) && isOwn(uid));
  return { erasedAtMs: Math.ceil(ledger.nowMs()), erasedUids };
}
