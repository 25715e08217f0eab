import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { useLive } from '../data/live.js';
import { Field, onSubmit } from '../parts/inputs.js';
import { Panel } from '../parts/layout.js';
import { Loaded } from '../parts/loaded.js';
import { Name, RuleLines } from '../parts/names.js';
import { VerdictBox } from './verdict.js';

type Request = { uid: string; dst: string };

/** The form asks for the user too, unless it is given one. */
export function RequestCheck(props: { uid?: string }): VNode {
  const [uid, setUid] = useState(props.uid ?? '');
  const [site, setSite] = useState('');
  const [asked, setAsked] = useState<Request>();
  const dst = site.trim().replace(/^https?:\/\//i, '');
  return (
    <Panel title="Check a request">
      <form class="inline-form" onSubmit={onSubmit(() => setAsked({ uid, dst }))}>
        {props.uid === undefined && (
          <Field label="User" value={uid} onInput={setUid} placeholder="Empty for no user" />
        )}
        <Field label="Site" value={site} onInput={setSite} placeholder="example.com" required />
        <button>Check</button>
      </form>
      {asked && <Outcome {...asked} />}
    </Panel>
  );
}

function Outcome(request: Request): VNode {
  return (
    <Loaded live={useLive('explain', request)}>
      {(explanation) => (
        <>
          <VerdictBox
            verdict={explanation}
            whenOk={
              <>
                The rules and quotas let a request to <Name text={explanation.dst} /> through
                {explanation.zone > 0 && `, within the limits of zone ${explanation.zone}`}.
              </>
            }
          />
          <RuleLines rules={explanation.rules} />
        </>
      )}
    </Loaded>
  );
}
