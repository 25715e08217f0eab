import type { VNode } from 'preact';
import { useContext } from 'preact/hooks';
import { formatBytes } from '../../../shared/bytes.js';
import { formatPartitions, PARTITIONS } from '../../../shared/partitions.js';
import type { Status } from '../../admin/answers.js';
import { StatusContext } from '../data/live.js';
import { Badge, Facts, Page, Panel, type Tone } from '../parts/layout.js';
import { Loaded } from '../parts/loaded.js';
import { Name } from '../parts/names.js';
import { Table } from '../parts/table.js';
import { Time } from '../parts/time.js';
import { sentence, warningsOf } from '../text/words.js';

type Agent = Status['agents'][number];
type Replica = Status['replicas'][number];

const TONES: Record<Replica['state'], Tone> = {
  'in step': 'good',
  'catching up': 'warn',
  'copying a snapshot': 'warn',
  unreachable: 'bad',
};

const CHARGED: Record<string, string> = { both: 'download and upload' };

export function ClusterPage(): VNode {
  return (
    <Page title="Cluster">
      <Loaded live={useContext(StatusContext)}>
        {(status) => (
          <>
            <ThisServer {...status} />
            {status.masters ? <Masters {...status} /> : <OtherServers {...status} />}
            <Agents {...status} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function ThisServer({ role, ready, index, election, timezone, count, masters }: Status): VNode {
  const facts = {
    Role: ready ? role : `${role}, ${masters ? 'without a lease' : 'catching up'}`,
    ...(masters ? { Ledger: 'PostgreSQL' } : { Index: index, Election: election }),
    'Time zone': timezone,
    Charges: CHARGED[count] ?? count,
  };
  return (
    <Panel title="This server">
      <Facts facts={facts} />
    </Panel>
  );
}

function Masters({ masters = [] }: Status): VNode {
  return (
    <Panel title="Masters">
      <Table
        rows={masters}
        keyOf={({ id }) => id}
        empty="This master has not reached its database yet."
        columns={{
          Address: ({ address, self, warnings }) => (
            <>
              <Name text={address} />
              {self && <span class="muted"> (this one)</span>}
              {warnings.map((text) => (
                <p class="bad">{sentence(text)}</p>
              ))}
            </>
          ),
          State: ({ state }) => <Badge tone={state === 'active' ? 'good' : 'bad'}>{state}</Badge>,
          Partitions: ({ partitions }) => (
            <>
              <p>
                {partitions.length} of {PARTITIONS}
              </p>
              <p class="muted small">{formatPartitions(partitions)}</p>
            </>
          ),
          Links: ({ links }) => links.toLocaleString('en'),
          Settings: ({ differs }) => settingsOf({ role: 'master', differs }),
        }}
      />
    </Panel>
  );
}

function OtherServers({ replicas }: Status): VNode {
  return (
    <Panel title="Other servers">
      <Table
        rows={replicas}
        keyOf={({ index }) => index}
        empty={
          <>
            This server has no replicas. A <code>replica_list</code> in its config adds them.
          </>
        }
        columns={{
          Index: ({ index }) => index,
          Address: ({ host, port }) => (
            <Name text={`${host.includes(':') ? `[${host}]` : host}:${port}`} />
          ),
          Role: ({ role }) => role ?? 'unknown',
          State: ({ state }) => <Badge tone={TONES[state]}>{state}</Badge>,
          Lag: ({ lag_entries: lag }) =>
            `${lag.toLocaleString('en')} ${lag === 1 ? 'entry' : 'entries'}`,
          Settings: settingsOf,
        }}
      />
    </Panel>
  );
}

function settingsOf({ role, differs }: Pick<Replica, 'role' | 'differs'>): VNode | string {
  if (differs.length > 0) return <Badge tone="bad">differs in {differs.join(', ')}</Badge>;
  return role ? 'the same' : 'unknown';
}

function timeOf(at: string | null): VNode | string {
  return at ? <Time at={at} /> : 'unknown';
}

/** An agent that has linked here without naming its version is of 0.2.0. */
function versionOf({ version, address }: Agent): VNode | string {
  return version ? <Name text={version} /> : address ? '0.2.0' : 'unknown';
}

function trafficOf({ traffic }: Agent, direction: 'down' | 'up'): VNode | string {
  if (!traffic) return 'unknown';
  return (
    <>
      <p class="size">{formatBytes(traffic[`${direction}_per_second`])}/s</p>
      <p class="muted small">
        <span class="size">{formatBytes(traffic[direction])}</span> since{' '}
        <Time at={traffic.since} />
      </p>
    </>
  );
}

function Agents({ agents, role, complete_through }: Status): VNode {
  // A replica knows the master's agents by their grants, and has no link to any.
  const unlinked = role === 'master' ? <Badge tone="warn">away</Badge> : 'not linked here';
  return (
    <Panel title="Agents">
      <Table
        rows={agents}
        keyOf={({ name }) => name}
        empty={role === 'master' ? 'No agent has linked.' : 'Agents link to the master.'}
        columns={{
          Name: ({ name }) => <Name text={name} />,
          State: ({ linked, unlinked_from: missing }) => {
            if (missing) return <Badge tone="warn">not linked to {missing.join(', ')}</Badge>;
            return linked ? <Badge tone="good">linked</Badge> : unlinked;
          },
          Workers: agents.some(({ workers, workers_away }) => workers + workers_away > 1)
            ? ({ workers, workers_away: away }) =>
                away ? `${workers} of ${workers + away}` : `${workers}`
            : undefined,
          Address: ({ address }) => address ?? 'unknown',
          Version: versionOf,
          Download: role === 'master' ? (agent) => trafficOf(agent, 'down') : undefined,
          Upload: role === 'master' ? (agent) => trafficOf(agent, 'up') : undefined,
          'Grants held': ({ grants }) => grants.toLocaleString('en'),
          'Last contact': ({ last_contact }) => timeOf(last_contact),
          'Reported through': (agent) => timeOf(agent.complete_through),
          Warnings: agents.some((agent) => warningsOf(agent).length > 0)
            ? (agent) =>
                warningsOf(agent).map((text) => (
                  <p class="bad">
                    <Name text={text} />
                  </p>
                ))
            : undefined,
        }}
      />
      <p class="muted small">
        History is complete through: {timeOf(complete_through)}.{' '}
        {role === 'master' && agents.some(({ linked }) => !linked) && (
          <>
            If an agent is gone for good, <code>weir retire NAME</code> gives up what it has not
            reported.
          </>
        )}
      </p>
    </Panel>
  );
}
