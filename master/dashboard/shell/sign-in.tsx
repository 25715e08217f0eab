import type { VNode } from 'preact';
import { useLayoutEffect, useState } from 'preact/hooks';
import { signIn } from '../data/session.js';
import { Field, onSubmit } from '../parts/inputs.js';
import { Notice, Page } from '../parts/layout.js';
import { Brand } from './top-bar.js';

export function SignIn({ refused }: { refused: boolean }): VNode {
  const [token, setToken] = useState('');
  // A browser heeds `autofocus` once a page, and this form comes back after a wrong token.
  useLayoutEffect(() => document.querySelector('input')?.focus(), []);
  return (
    <main class="sign-in">
      <Brand />
      <form class="panel" onSubmit={onSubmit(() => signIn(token.trim()))}>
        <Page title="Sign in">
          {refused && <Notice tone="bad" title="That is not this server's token." />}
          <Field label="Admin token" type="password" value={token} onInput={setToken} required />
          <p class="muted small">
            It is in <code>admin.token</code> beside the master's database, or in the file that{' '}
            <code>admin_token_file</code> names. A token from <code>weir token add</code> works too.
            This tab keeps it until it is closed.
          </p>
          <button class="primary">Sign in</button>
        </Page>
      </form>
    </main>
  );
}
