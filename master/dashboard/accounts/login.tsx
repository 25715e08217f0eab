import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { AccountResult } from '../../admin/answers.js';
import { closeDialog, openDialog } from '../adjust/state.js';
import { Facts, Notice } from '../parts/layout.js';
import { Name } from '../parts/names.js';

/** One click selects all of the text, for a browser that offers no clipboard over plain HTTP. */
export function Copyable({ text, what }: { text: string; what: string }): VNode {
  const [copied, setCopied] = useState<string>();
  const copy = (): void =>
    void navigator.clipboard.writeText(text).then(
      () => setCopied(text),
      () => setCopied(undefined),
    );
  return (
    <div class="copyable">
      <code>{text}</code>
      {isSecureContext && (
        <button aria-label={`Copy the ${what}`} onClick={copy}>
          {copied === text ? 'Copied' : 'Copy'}
        </button>
      )}
    </div>
  );
}

/** The server keeps only a hash of a password, so this is the one time that it can be shown. */
export function showLogin({ account: { name, link }, password }: AccountResult): void {
  openDialog(
    <>
      The login of <Name text={name} />
    </>,
    <>
      <Facts
        stacked
        facts={{
          'User name': <Copyable text={name} what="user name" />,
          Password: password && <Copyable text={password} what="password" />,
          "The customer's page": link && <Copyable text={link} what="link" />,
        }}
      />
      {password ? (
        <p class="muted">Give these to the customer now. The password is not shown again.</p>
      ) : (
        <Notice tone="warn" title="The password was in an answer that was lost.">
          <p>Edit the account to generate another.</p>
        </Notice>
      )}
      <footer class="tools">
        <button class="primary" onClick={closeDialog}>
          Done
        </button>
      </footer>
    </>,
  );
}
