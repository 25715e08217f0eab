import type { VNode } from 'preact';
import type { Status } from '../../admin/answers.js';
import { Notice } from './layout.js';

export function ReplicaNotice({ status }: { status: Status }): VNode {
  const master = status.replicas.find(({ role }) => role === 'master');
  return (
    <Notice tone="plain" title="This server is a replica.">
      <p>
        Changes are made on the master
        {master?.admin_url ? (
          <>
            : server {master.index}, at <a href={master.admin_url}>{master.admin_url}</a>.
          </>
        ) : (
          ', and none is known just now.'
        )}
      </p>
    </Notice>
  );
}
