import type { VNode } from 'preact';
import { formatBytes } from '../../../shared/bytes.js';
import { WINDOW_TITLES } from '../data/limits.js';
import { Page, Panel } from '../parts/layout.js';
import { Paged } from '../parts/loaded.js';
import { SiteLink, UserLink } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';

const HITS_PER_PAGE = 50;

export function ShadowPage(): VNode {
  return (
    <Page title="Shadow rules">
      <Panel title="What they would have refused">
        <Paged route="shadow" query={{ limit: HITS_PER_PAGE }}>
          {({ items, active }) => (
            <Table
              rows={items}
              keyOf={(hit) =>
                JSON.stringify([hit.uid, hit.unit, hit.window, hit.starts_at, hit.limit])
              }
              empty={active ? 'Nobody has reached a shadow limit.' : <NoShadowRules />}
              columns={{
                User: ({ uid }) => <UserLink uid={uid} />,
                Site: ({ unit }) => <SiteLink unit={unit} />,
                Limit: ({ limit, window }) =>
                  `${formatBytes(limit)} a ${WINDOW_TITLES[window].toLowerCase()}`,
                Used: ({ used }) => formatBytes(used),
                'Would be refused': ({ over }) => <b>{formatBytes(over)}</b>,
                Reached: ({ at }) => <Time at={at} />,
              }}
            />
          )}
        </Paged>
      </Panel>
    </Page>
  );
}

function NoShadowRules(): VNode {
  return (
    <>
      There are no shadow rules. Add <code>shadow=on</code> to a rule to see whom its limits would
      stop, before they stop anyone.
    </>
  );
}
