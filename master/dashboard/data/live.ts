import { createContext } from 'preact';
import { useContext, useEffect, useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import type { Status } from '../../admin/answers.js';
import { get, queryText, serverNowMs, type Answers, type Query } from './api.js';
import { Observable } from './observable.js';

/** The pause between an answer and the next request, for what the server has in memory. */
export const OFTEN_MS = 2000;
/** For what it has to scan its tables for. */
export const SELDOM_MS = 5000;

/** With neither, it is still loading. With both, the answer is stale. */
export interface Live<Value> {
  readonly answer?: { readonly value: Value; readonly atMs: number };
  readonly error?: string;
}

const refreshes = new Observable<void>(undefined);

/** Makes everything on the page ask again now. */
export function refreshAll(): void {
  refreshes.set();
}

document.addEventListener('visibilitychange', refreshAll);

/** Calls `load` over and over, one call at a time, while the tab is in view. `key` names it. */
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
  return usePolled(route + queryText(query), () => get(route, query), pauseMs);
}

export const StatusContext = createContext<Live<Status>>({});

/** The last status heard. No page is drawn before the first. */
export function useStatus(): Status {
  return useContext(StatusContext).answer!.value;
}
