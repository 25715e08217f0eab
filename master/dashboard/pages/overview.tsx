import type { VNode } from 'preact';
import { TrafficPanel } from '../charts/traffic.js';
import { useStatus } from '../data/live.js';
import { Heaviest } from '../panels/counter-list.js';
import { Notice, Page } from '../parts/layout.js';

export function OverviewPage(): VNode {
  const { role, agents } = useStatus();
  return (
    <Page title="Overview">
      {role === 'master' && !agents.some(({ linked }) => linked) && (
        <Notice tone="plain" title="No agent is linked, so no traffic is being reported.">
          <p>
            Start one beside each proxy with <code>weir local</code>.
          </p>
        </Notice>
      )}
      <TrafficPanel />
      <div class="columns">
        <Heaviest of="users" />
        <Heaviest of="units" />
      </div>
    </Page>
  );
}
