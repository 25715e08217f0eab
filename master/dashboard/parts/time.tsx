import type { VNode } from 'preact';
import { serverNowMs } from '../data/api.js';
import { useStatus } from '../data/live.js';
import { formatTime, formatWait } from '../text/time.js';

/** Times are shown in the master's time zone, because its windows begin and end there. */
export function Time(props: { at: string | number; form?: 'moment' | 'second' | 'dated' }): VNode {
  const { timezone } = useStatus();
  const date = new Date(props.at);
  return (
    <time dateTime={date.toISOString()} title={timezone}>
      {formatTime(date.getTime(), props.form ?? 'moment', timezone)}
    </time>
  );
}

export function waitUntil(at: string): string {
  return formatWait(Date.parse(at) - serverNowMs());
}
