import type { VNode } from 'preact';
import type { UserAddress } from '../../admin/answers.js';
import { useLive, useStatus } from '../data/live.js';
import { Panel } from '../parts/layout.js';
import { Loaded } from '../parts/loaded.js';
import { Name } from '../parts/names.js';
import { Table } from '../parts/table.js';

/** The panel is left out where no zone limits addresses, and on a replica, which has no agents to ask. */
export function AddressesPanel({ uid }: { uid: string }): VNode | null {
  const live = useLive('addresses', { uid });
  const report = live.answer?.value;
  const isReplica = useStatus().role === 'replica';
  if (!report || isReplica || (!report.active && report.addresses.length === 0)) return null;
  return (
    <Panel title="Addresses in use">
      <Loaded live={live}>
        {({ addresses, unanswered }) => (
          <>
            <Table<UserAddress>
              rows={addresses}
              keyOf={({ zone, address }) => `${zone} ${address}`}
              empty="No address is active in a zone that limits addresses."
              columns={{
                Address: ({ address }) => <Name text={address} />,
                Zone: ({ zone, limit }) => (limit === null ? zone : `${zone} (limit ${limit})`),
                Agents: ({ agents }) => <Name text={agents.join(', ')} />,
                State: ({ transfers, free_in_seconds: seconds }) =>
                  seconds === null ? `${transfers} open` : `free in ${seconds} s`,
              }}
            />
            {unanswered.length > 0 && (
              <p class="stale">
                No answer from <Name text={unanswered.join(', ')} />.
              </p>
            )}
          </>
        )}
      </Loaded>
    </Panel>
  );
}
