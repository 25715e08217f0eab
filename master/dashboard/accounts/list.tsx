import type { ComponentChildren, VNode } from 'preact';
import type { AccountAnswer } from '../../admin/answers.js';
import { LIMIT_TITLES } from '../data/limits.js';
import { useMay } from '../data/role.js';
import { AccountLink, PlanLink } from '../parts/names.js';
import { QuotaBar } from '../parts/quota-bar.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';
import { visible } from '../text/words.js';
import { AccountButtons } from './buttons.js';
import { StateBadge, TermEnd, tightestOf } from './facts.js';

interface Props {
  accounts: readonly AccountAnswer[];
  empty?: ComponentChildren;
}

export function AccountList({ accounts, empty }: Props): VNode {
  const mayChange = useMay('support');
  return (
    <Table<AccountAnswer>
      rows={accounts}
      keyOf={({ name }) => name}
      empty={empty}
      columns={{
        Name: ({ name, note }) => (
          <>
            <AccountLink name={name} />
            {note && (
              <p class="muted small one-line" title={visible(note)}>
                {visible(note)}
              </p>
            )}
          </>
        ),
        State: (account) => <StateBadge account={account} />,
        Plan: ({ plan, pool }) => (
          <>
            {plan && <PlanLink name={plan} />}
            {pool && (
              <p class="muted small">
                pool <AccountLink name={pool} />
              </p>
            )}
          </>
        ),
        Used: (account) => {
          const gauge = tightestOf(account);
          return <QuotaBar gauge={gauge} label={LIMIT_TITLES[gauge.window]} />;
        },
        Ends: (account) => <TermEnd account={account} />,
        'Last seen': ({ last_seen_at: at }) => (at ? <Time at={at} /> : 'never'),
      }}
      actions={mayChange ? (account) => <AccountButtons account={account} /> : undefined}
    />
  );
}
