import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { messageOf } from '../../../shared/failure.js';
import { call } from '../data/api.js';
import { sentence } from '../text/words.js';

/** The browser needs the file's address only until it has begun to save it. */
const ADDRESS_KEPT_MS = 60_000;

/** A plain link could not send the token, so the file is fetched first and then saved. */
async function saveExport(): Promise<void> {
  const href = URL.createObjectURL(
    await call('accounts.csv?bom=1', {}, (response) => response.blob()),
  );
  Object.assign(document.createElement('a'), { href, download: 'accounts.csv' }).click();
  setTimeout(() => URL.revokeObjectURL(href), ADDRESS_KEPT_MS);
}

/** An export changes nothing, so it is a link, which a read token has too. */
export function ExportLink(): VNode {
  const [busy, setBusy] = useState(false);
  const [error, setError] = useState<string>();
  const start = (event: Event): void => {
    event.preventDefault();
    if (busy) return;
    setBusy(true);
    setError(undefined);
    saveExport()
      .catch((cause: unknown) => setError(sentence(messageOf(cause))))
      .finally(() => setBusy(false));
  };
  return (
    <>
      {error && (
        <p class="bad small" role="alert">
          {error}
        </p>
      )}
      <a class="action" href={location.hash} onClick={start}>
        {busy ? 'Exporting…' : 'Export all'}
      </a>
    </>
  );
}
