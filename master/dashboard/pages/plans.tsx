import type { VNode } from 'preact';
import { LIMITS } from '../../../shared/accounts/counters.js';
import { formatBytes } from '../../../shared/bytes.js';
import type { PlanAnswer } from '../../admin/answers.js';
import { lengthInWords } from '../accounts/facts.js';
import { PlanForm, RemovePlanForm } from '../accounts/plan-forms.js';
import { OTHER_SETTINGS, SETTING_TITLES } from '../accounts/settings.js';
import { DialogButton } from '../adjust/dialog.js';
import { useLive } from '../data/live.js';
import { linkTo } from '../data/navigation.js';
import { useMay } from '../data/role.js';
import { Page } from '../parts/layout.js';
import { Loaded } from '../parts/loaded.js';
import { Name } from '../parts/names.js';
import { Table } from '../parts/table.js';

const PERIODS = { total: 'in total', month: 'a month', day: 'a day', quarter: 'a quarter hour' };

export function PlansPage(): VNode {
  const admin = useMay('admin');
  const add = admin && (
    <DialogButton label="Add a plan" primary>
      <PlanForm />
    </DialogButton>
  );
  return (
    <Page title="Plans" tools={add}>
      <section class="panel" aria-label="List of plans">
        <Loaded live={useLive('plans')}>
          {({ items }) => (
            <Table<PlanAnswer>
              rows={items}
              keyOf={({ name }) => name}
              empty="There are no plans yet. A plan gives many accounts the same limits, and changes them all at once."
              columns={{
                Name: ({ name, note }) => (
                  <>
                    <b>
                      <Name text={name} />
                    </b>
                    <p class="muted small">
                      <Name text={note ?? ''} />
                    </p>
                  </>
                ),
                Limits: limitsOf,
                Term: ({ length, starts_on_use }) =>
                  (length ? lengthInWords(length) : 'no end') +
                  (starts_on_use ? ', from first use' : ''),
                Settings: (plan) =>
                  OTHER_SETTINGS.filter((name) => plan[name] !== null).map((name) => (
                    <p>
                      {SETTING_TITLES[name]}: {plan[name]}
                    </p>
                  )),
                Accounts: ({ name, accounts }) => (
                  <a href={linkTo('accounts', { plan: name })}>{accounts.toLocaleString('en')}</a>
                ),
              }}
              actions={admin ? buttonsOf : undefined}
            />
          )}
        </Loaded>
      </section>
    </Page>
  );
}

function limitsOf(plan: PlanAnswer): VNode[] | string {
  const lines = LIMITS.flatMap((name) => {
    const bytes = plan[name];
    return typeof bytes === 'number' ? (
      <p class="size">{`${formatBytes(bytes)} ${PERIODS[name]}`}</p>
    ) : (
      []
    );
  });
  return lines.length > 0 ? lines : 'none';
}

function buttonsOf(plan: PlanAnswer): VNode {
  const subject = (
    <>
      the plan <Name text={plan.name} />
    </>
  );
  return (
    <div class="tools">
      <DialogButton label="Edit" subject={subject}>
        <PlanForm plan={plan} />
      </DialogButton>
      <DialogButton label="Remove" subject={subject}>
        <RemovePlanForm plan={plan} />
      </DialogButton>
    </div>
  );
}
