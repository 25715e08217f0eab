import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import type { AccountAnswer } from '../../admin/answers.js';
import { NewLinkForm } from '../accounts/action-forms.js';
import { AccountButtons } from '../accounts/buttons.js';
import { hasStateOfPool, STATE_TITLES, TermEnd, toneOf } from '../accounts/facts.js';
import { AccountLimits } from '../accounts/limits.js';
import { AccountList } from '../accounts/list.js';
import { Copyable } from '../accounts/login.js';
import { OTHER_SETTINGS, SETTING_TITLES } from '../accounts/settings.js';
import { DialogButton } from '../adjust/dialog.js';
import { AccountHistoryPanel } from '../charts/history.js';
import { OFTEN_MS, useLive } from '../data/live.js';
import { useMay } from '../data/role.js';
import { AddressesPanel } from '../panels/addresses.js';
import { ChangesPanel } from '../panels/change-list.js';
import { Facts, Notice, Page, Panel } from '../parts/layout.js';
import { Loaded, Paged } from '../parts/loaded.js';
import { AccountLink, Name, PlanLink, UserLink } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';

const MEMBERS_PER_PAGE = 10;

export function AccountPage({ name }: { name: string }): VNode {
  const live = useLive('accounts/{name}', { name }, OFTEN_MS);
  return (
    <Page title={name} kind="Account">
      <Loaded live={live}>
        {(account) => (
          <>
            <Notice
              tone={toneOf(account)}
              title={STATE_TITLES[account.state]}
              tools={<AccountButtons account={account} all />}
            >
              <p>{meaningOf(account)}</p>
            </Notice>
            <div class="columns">
              <div class="stack">
                <Panel title="Limits">
                  <AccountLimits account={account} />
                </Panel>
                {account.pool && <PoolPanel name={account.pool} />}
                <Details account={account} />
                <LinkPanel account={account} />
              </div>
              <div class="stack">
                <AccountHistoryPanel name={name} />
                <AgentsPanel name={name} />
                <AddressesPanel uid={name} />
              </div>
            </div>
            <MembersPanel pool={name} />
            <ChangesPanel account={name} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function meaningOf(account: AccountAnswer): string {
  const { state, starts_at, effective } = account;
  if (hasStateOfPool(account))
    return `Its pool is ${state}, and that holds for every account in it.`;
  if (state === 'suspended') return 'Its requests are refused until it is resumed.';
  if (state === 'expired') return 'Its term has ended, and its requests are refused.';
  if (state === 'active')
    return starts_at
      ? 'Its requests pass where the rules allow.'
      : 'Its term starts with its first byte.';
  return effective.exhausted
    ? `A limit is used up, and its transfers are slowed to zone ${effective.exhausted}.`
    : 'A limit is used up, and its requests are refused.';
}

function PoolPanel({ name }: { name: string }): VNode {
  const live = useLive('accounts/{name}', { name }, OFTEN_MS);
  const title = (
    <>
      Limits of its pool, <AccountLink name={name} />
    </>
  );
  return (
    <Panel title={title}>
      <Loaded live={live}>
        {(pool) => (
          <>
            {pool.state !== 'active' && <p class="bad">The pool is {pool.state}.</p>}
            <AccountLimits account={pool} />
          </>
        )}
      </Loaded>
    </Panel>
  );
}

function Details({ account }: { account: AccountAnswer }): VNode {
  const { name, uids, plan, starts_at, last_seen_at, note, effective } = account;
  const settings = OTHER_SETTINGS.map((one) => [SETTING_TITLES[one], effective[one]] as const);
  return (
    <Panel title="Term and settings">
      <Facts
        facts={{
          Plan: plan ? <PlanLink name={plan} /> : 'none',
          'Term started': starts_at ? <Time at={starts_at} form="dated" /> : 'not yet',
          Ends: <TermEnd account={account} />,
          'Last seen': last_seen_at ? <Time at={last_seen_at} form="dated" /> : 'never',
          Password: account.has_password ? 'set' : 'none',
          ...Object.fromEntries(settings),
        }}
      />
      <Facts
        stacked
        facts={{
          UIDs: (
            <ul class="inline-list">
              {[name, ...uids].map((uid) => (
                <li key={uid}>
                  <UserLink uid={uid} />
                </li>
              ))}
            </ul>
          ),
          Note: note && <Name text={note} />,
        }}
      />
    </Panel>
  );
}

/** The link is a secret, which the server does not give to a read token. */
function LinkPanel({ account }: { account: AccountAnswer }): VNode | undefined {
  const [support, admin] = [useMay('support'), useMay('admin')];
  if (!support) return undefined;
  const replace = admin && account.link && (
    <DialogButton label="Replace" subject="the link">
      <NewLinkForm account={account} />
    </DialogButton>
  );
  return (
    <Panel title="The customer's page" tools={replace}>
      {account.link ? (
        <>
          <Copyable text={account.link} what="link" />
          <p class="muted small">Anyone with this link sees the balance, end date and history.</p>
        </>
      ) : (
        <p class="muted">
          Set <code>portal_port</code> in the master's config to give each customer a page.
        </p>
      )}
    </Panel>
  );
}

function AgentsPanel({ name }: { name: string }): VNode {
  return (
    <Panel title="Usage by agent" tools={<span class="muted small">in this term</span>}>
      <Loaded live={useLive('accounts/{name}/agents', { name })}>
        {({ items }) => (
          <Table
            rows={items}
            keyOf={({ agent }) => agent}
            empty="No traffic in this term."
            columns={{
              Agent: ({ agent }) => <Name text={agent} />,
              Download: ({ down }) => formatBytes(down),
              Upload: ({ up }) => formatBytes(up),
              Charged: ({ charged }) => formatBytes(charged),
            }}
          />
        )}
      </Loaded>
    </Panel>
  );
}

function MembersPanel({ pool }: { pool: string }): VNode | undefined {
  const first = useLive('accounts', { pool, limit: 1 }).answer?.value;
  if (!first?.items.length) return undefined;
  return (
    <Panel title="Accounts in this pool">
      <Paged route="accounts" query={{ pool, limit: MEMBERS_PER_PAGE }}>
        {({ items }) => <AccountList accounts={items} />}
      </Paged>
    </Panel>
  );
}
