import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import { counted } from '../../../shared/text/words.js';
import { Rejected, send } from '../data/api.js';
import { refreshAll, useStatus } from '../data/live.js';
import { useMay } from '../data/role.js';
import { RequestCheck } from '../panels/request-check.js';
import { Page, Panel } from '../parts/layout.js';
import { Paged } from '../parts/loaded.js';
import { Name, RuleLines } from '../parts/names.js';
import { Time } from '../parts/time.js';
import { sentence } from '../text/words.js';

const RULES_PER_PAGE = 100;

export function RulesPage(): VNode {
  const { file, digest, count, loaded_at } = useStatus().rules;
  return (
    <Page title="Rules">
      <RequestCheck />
      <Panel title={`${counted(count, 'rule')} in force`} tools={useMay('admin') && <Reload />}>
        <p class="muted small">
          Loaded <Time at={loaded_at} /> from <Name text={file} />, digest <Name text={digest} />
        </p>
        <Paged key={digest} route="rules" query={{ limit: RULES_PER_PAGE }}>
          {({ items }) => <RuleLines rules={items} />}
        </Paged>
      </Panel>
    </Page>
  );
}

function Reload(): VNode {
  const [outcome, setOutcome] = useState('');
  const reload = async (): Promise<void> => {
    setOutcome('Reloading…');
    try {
      const { rules } = await send<{ rules: number }>('POST', 'reload', {});
      setOutcome(`Reloaded ${counted(rules, 'rule')}.`);
    } catch (error) {
      // The file's errors are in the status, and so at the top of every page.
      setOutcome(error instanceof Rejected ? 'Not reloaded.' : sentence(messageOf(error)));
    }
    refreshAll();
  };
  return (
    <>
      <span class="muted small" role="status">
        {outcome}
      </span>
      <button onClick={() => void reload()}>Reload the file</button>
    </>
  );
}
