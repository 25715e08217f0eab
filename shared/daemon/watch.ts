import { stat } from 'node:fs/promises';
import { watch } from 'chokidar';
import type { Logger } from 'pino';
import { messageOf } from '../failure.js';

const POLL_MS = 250;
/** A file must stay unchanged for this long, so that one written in pieces is read whole. */
const SETTLE_MS = 200;

export interface Watch {
  close(): Promise<void>;
}

/**
 * `changed` is called whenever `path` leads to new content, and never while the file is missing.
 * Start the watch before the first read, so that no change falls between them.
 *
 * chokidar gives prompt notice, but it follows one inode and so misses a swapped symlink or folder.
 * Its events and a slow poll therefore both only prompt a look at what the path leads to now.
 */
export async function watchFile(path: string, changed: () => void, log: Logger): Promise<Watch> {
  let announced = await versionOf(path);
  let seen = announced;
  let closed = false;
  let looking: Promise<void> | undefined;
  let timer: NodeJS.Timeout | undefined;

  async function look(): Promise<void> {
    const previous = seen;
    seen = await versionOf(path);
    looking = undefined;
    if (closed) return;
    timer = setTimeout(startLook, seen === announced ? POLL_MS : SETTLE_MS).unref();
    if (seen !== previous || seen === announced) return;
    announced = seen;
    if (seen === undefined) log.warn(`${path} is gone; what was last read from it stays in force`);
    else changed();
  }

  function startLook(): void {
    clearTimeout(timer);
    looking ??= look().catch((err: unknown) => log.error({ err }, `cannot reload ${path}`));
  }

  const watcher = watch(path, { ignoreInitial: true, depth: 0 })
    .on('all', () => {
      // While a change is settling, an early look would cut the wait short.
      if (seen === announced) startLook();
    })
    .on('error', (error) => log.warn(`watching ${path} by polling alone: ${messageOf(error)}`));
  startLook();

  return {
    async close() {
      closed = true;
      clearTimeout(timer);
      await Promise.all([watcher.close(), looking]);
    },
  };
}

/** The version includes ctime, because a tool that replaces a file can preserve its mtime. */
function versionOf(path: string): Promise<string | undefined> {
  return stat(path, { bigint: true }).then(
    ({ dev, ino, size, mtimeNs, ctimeNs }) => [dev, ino, size, mtimeNs, ctimeNs].join(),
    () => undefined,
  );
}

/**
 * `load` runs now, and again whenever one of `files` changes. The first failure is thrown, and a
 * later one is logged. `load` must change nothing unless it succeeds.
 */
export async function loadLive(files: string[], load: () => void, log: Logger): Promise<Watch> {
  const name = files.join(' and ');
  const reload = (): void => {
    try {
      load();
      log.info(`reloaded ${name}`);
    } catch (error) {
      log.error(`${name} not reloaded, so nothing has changed:\n${messageOf(error)}`);
    }
  };
  const watches = await Promise.all(files.map((file) => watchFile(file, reload, log)));
  const close = async (): Promise<void> => {
    await Promise.all(watches.map((watch) => watch.close()));
  };
  try {
    load();
  } catch (error) {
    await close();
    throw error;
  }
  return { close };
}
