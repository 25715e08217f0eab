import type { VNode } from 'preact';
import type { Status } from '../../admin/answers.js';
import { refreshAll } from '../data/live.js';
import { linkTo } from '../data/navigation.js';
import { Notice } from '../parts/layout.js';
import { Name } from '../parts/names.js';
import { ReplicaNotice } from '../parts/replica-notice.js';
import { Time } from '../parts/time.js';
import { sentence, visible, warningsOf } from '../text/words.js';

/** Only a few agents' warnings are shown here, because the cluster page has them all. */
const AGENTS_SHOWN = 3;

const ERROR_TITLES = {
  storage_error:
    'This server cannot write to its database. Agents keep their reports until it can.',
  last_reload_error: 'The last reload failed. The rules from before it are still in force.',
  election_error: 'etcd is out of reach. Only the holder of its lease may grant.',
};

/** Alerts stand at the top of every page. `error` says why the status is stale. */
export function Alerts(props: { status: Status; atMs: number; error: string | undefined }): VNode {
  const { status, atMs, error } = props;
  const cluster = <a href={linkTo('cluster')}>See the cluster</a>;
  return (
    <>
      {error && (
        <Notice
          tone="bad"
          title={sentence(error)}
          tools={<button onClick={refreshAll}>Try now</button>}
        >
          <p>
            What you see is from <Time at={atMs} form="second" />. The dashboard keeps trying.
          </p>
        </Notice>
      )}
      {Object.entries(ERROR_TITLES).map(([field, title]) => {
        const detail = status[field as keyof typeof ERROR_TITLES];
        return (
          detail && (
            <Notice key={field} tone="bad" title={title}>
              <pre tabIndex={0}>{detail}</pre>
            </Notice>
          )
        );
      })}
      <AgentAlerts status={status} tools={cluster} />
      {status.replicas.map(({ index, state, differs }) =>
        differs.length > 0 ? (
          <Notice
            tone="bad"
            title={`Server ${index} differs in ${differs.join(', ')}.`}
            tools={cluster}
          />
        ) : (
          state === 'unreachable' && (
            <Notice tone="warn" title={`Server ${index} is unreachable.`} tools={cluster} />
          )
        ),
      )}
      {status.masters?.map(({ id, address, differs, warnings }) => {
        const problem =
          differs.length > 0 ? `differs in ${differs.join(', ')}` : warnings[0] && 'has a warning';
        return (
          problem && (
            <Notice
              key={id}
              tone="bad"
              title={`The master at ${address} ${problem}.`}
              tools={cluster}
            />
          )
        );
      })}
      {!status.ready && status.masters && (
        <Notice
          tone="bad"
          title="This master has no lease in the database, so it grants nothing."
        />
      )}
      {!status.ready && !status.masters && (
        <Notice tone="warn" title="This server is catching up, so its figures may be behind." />
      )}
      {status.role === 'replica' && <ReplicaNotice status={status} />}
    </>
  );
}

function AgentAlerts({ status, tools }: { status: Status; tools: VNode }): VNode {
  const { agents, role, complete_through: through } = status;
  const warning = agents.filter((agent) => warningsOf(agent).length > 0);
  const away = role === 'master' ? agents.filter(({ linked }) => !linked) : [];
  const subject = (some: Status['agents'], one: string, many: string): string =>
    some.length === 1
      ? `The agent ${visible(some[0]!.name)} ${one}.`
      : `${some.length} agents ${many}.`;
  return (
    <>
      {warning.length > 0 && (
        <Notice tone="bad" title={subject(warning, 'has a warning', 'have warnings')} tools={tools}>
          {warning.slice(0, AGENTS_SHOWN).flatMap((agent) =>
            warningsOf(agent).map((text) => (
              <p>
                <Name text={warning.length > 1 ? `${agent.name}: ${text}` : text} />
              </p>
            )),
          )}
        </Notice>
      )}
      {away.length > 0 && (
        <Notice tone="warn" title={subject(away, 'is away', 'are away')} tools={tools}>
          <p>
            Usage{' '}
            {through && (
              <>
                after <Time at={through} />{' '}
              </>
            )}
            may be missing, so do not bill it yet.
          </p>
        </Notice>
      )}
    </>
  );
}
