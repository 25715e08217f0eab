import type { VNode } from 'preact';
import { ChangeList } from '../panels/change-list.js';
import { Page, Panel } from '../parts/layout.js';

const CHANGES_A_PAGE = 50;

export function ChangesPage(): VNode {
  return (
    <Page title="Changes">
      <Panel title="Top-ups and resets">
        <ChangeList limit={CHANGES_A_PAGE} />
      </Panel>
    </Page>
  );
}
