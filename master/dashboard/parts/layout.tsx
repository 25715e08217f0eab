import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useId, useLayoutEffect } from 'preact/hooks';
import { visible } from '../text/words.js';

export type Tone = 'good' | 'warn' | 'bad' | 'plain';

interface Titled {
  title: ComponentChildren;
  /** Tools are controls that stand beside the title. */
  tools?: ComponentChildren;
  children?: ComponentChildren;
}

export function Page(props: Titled & { title: string; kind?: string }): VNode {
  const title = visible(props.title);
  useEffect(() => {
    document.title = `${title} · Weir`;
  }, [title]);
  return (
    <>
      <header>
        <div>
          {props.kind && <p class="kind">{props.kind}</p>}
          <h1 tabIndex={-1} class="name">
            {title}
          </h1>
        </div>
        {props.tools && <div class="tools">{props.tools}</div>}
      </header>
      {props.children}
    </>
  );
}

export function Panel({ title, tools, children }: Titled): VNode {
  const id = useId();
  return (
    <section class="panel" aria-labelledby={id}>
      <header>
        <h2 id={id}>{title}</h2>
        {tools && <div class="tools">{tools}</div>}
      </header>
      {children}
    </section>
  );
}

/** A screen reader speaks a `bad` notice at once, and the others when it is free. */
export function Notice({ tone, title, tools, children }: Titled & { tone: Tone }): VNode {
  return (
    <div class={`notice ${tone}`} role={tone === 'bad' ? 'alert' : 'status'}>
      <div>
        <strong>{title}</strong>
        {children}
      </div>
      {tools}
    </div>
  );
}

/** The keys are the titles, and a fact without a value is left out. */
export function Facts(props: {
  facts: Record<string, ComponentChildren>;
  stacked?: boolean;
}): VNode {
  const facts = Object.entries(props.facts).filter(([, fact]) => fact || fact === 0);
  return (
    <dl class={props.stacked ? 'facts stacked' : 'facts'}>
      {facts.map(([title, fact]) => (
        <div key={title}>
          <dt>{title}</dt>
          <dd>{fact}</dd>
        </div>
      ))}
    </dl>
  );
}

export function Badge({ tone, children }: { tone: Tone; children: ComponentChildren }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function focusHeading(): void {
  document.querySelector<HTMLElement>('h1')?.focus({ preventScroll: true });
}

/** If the element that lost the focus is gone, the page's heading gets the focus. */
export function restoreFocus(element: Element | null): void {
  if (document.activeElement !== document.body || element === document.body) return;
  if (element instanceof HTMLElement && element.isConnected) element.focus({ preventScroll: true });
  else focusHeading();
}

/** A browser drops the focus when a redraw moves or removes the element that has it. */
export function useKeptFocus(): void {
  const focused = document.activeElement;
  useLayoutEffect(() => restoreFocus(focused));
}
