import { createContext } from 'preact';
import { useContext, useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import type { Status } from '../../admin/answers.js';
import { get, pathOf, serverNowMs, type Answers, type Query } from './api.js';
import { Observable } from './observable.js';

/** Answers that come from the server's memory are cheap, so they are polled often. */
export const OFTEN_MS = 2000;
/** Answers for which the server scans its tables are polled less often. */
export const SELDOM_MS = 5000;

/** A value with neither field is still loading. One with both has a stale answer. */
export interface Live<Value> {
  readonly answer?: { readonly value: Value; readonly atMs: number };
  readonly error?: string;
}

const refreshes = new Observable<void>(undefined);

export function refreshAll(): void {
  refreshes.set();
}

document.addEventListener('visibilitychange', refreshAll);

/** `load` runs one call at a time while the tab is in view. A new `key` starts afresh. */
export function usePolled<Value>(
  key: string,
  load: () => Promise<Value>,
  pauseMs: number,
): Live<Value> {
  const [state, setState] = useState<Live<Value> & { key?: string }>({});
  useEffect(() => {
    let latest: Live<Value> = {};
    let round = 0;
    let timer: number | undefined;
    const abandonRound = (): void => {
      round++;
      clearTimeout(timer);
    };
    const ask = (): void => {
      abandonRound();
      if (document.hidden) return;
      const asked = round;
      const settle = (live: Live<Value>): void => {
        if (asked !== round) return;
        latest = live;
        setState({ ...live, key });
        timer = window.setTimeout(ask, pauseMs);
      };
      load().then(
        (value) => settle({ answer: { value, atMs: serverNowMs() } }),
        (error: unknown) => settle({ answer: latest.answer, error: messageOf(error) }),
      );
    };
    const unwatch = refreshes.watch(ask);
    ask();
    return () => {
      unwatch();
      abandonRound();
    };
  }, [key]);
  return state.key === key ? state : {};
}

export function useLive<Route extends keyof Answers>(
  route: Route,
  query: Query = {},
  pauseMs = SELDOM_MS,
): Live<Answers[Route]> {
  return usePolled(pathOf(route, query), () => get(route, query), pauseMs);
}

export const StatusContext = createContext<Live<Status>>({});

/** There is always a status, because no page is drawn before the first one arrives. */
export function useStatus(): Status {
  return useContext(StatusContext).answer!.value;
}
