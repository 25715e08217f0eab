import { MIB } from '../../../shared/bytes.js';
import type { Endpoint } from '../../../shared/net/address.js';
import { detached } from '../../../shared/text/words.js';
import { LogFile } from '../access-log/log-file.js';

/** This much of a log's end is read at first, for connections that are still open. */
export const MAX_BACKLOG_BYTES = 2 * MIB;
/** The program keeps a rotated file open until a minute has passed without a line. */
const MAX_OPEN_FILES = 4;

/** The program writes such a line when a connection, or a stream in one, opens. */
export interface Accepted {
  /** This is undefined for UDP, and where the address is masked or has no port. */
  readonly client: Endpoint | undefined;
  readonly destination: string;
  /** Only Xray names the inbound. */
  readonly tag: string | undefined;
  readonly email: string;
}

const LINE =
  /^\d{4}\/\d\d\/\d\d [\d:.]+ (?:from )?(\S+) accepted (?:tcp:|udp:)?(\S+)(?: \[(.*?)\])? +email: (.+?)\r?$/;
const CLIENT = /^(?:tcp:)?(?:\[([\da-f:.]+)(?:%.+)?\]|([\d.]+)):([1-9]\d*)$/i;

export function parseAccepted(line: string): Accepted | undefined {
  const [, from, destination, route, email] = LINE.exec(detached(line)) ?? [];
  if (email === undefined) return undefined;
  const [, ipv6, ipv4, port] = CLIENT.exec(from!) ?? [];
  return {
    client: port === undefined ? undefined : { host: ipv6 ?? ipv4!, port: Number(port) },
    destination: destination!,
    tag: /^(.+?) (?:->|>>|==>) /.exec(route ?? '')?.[1],
    email,
  };
}

interface OpenLog {
  readonly file: LogFile;
  fingerprint: string | undefined;
  /** This holds the file's size and time when it was last read. */
  version?: string;
  offset: number;
}

/** Nothing is charged from this log, so unlike an `access_log` it needs no saved position. */
export class AccessLogTail {
  private readonly logs: OpenLog[] = [];

  constructor(readonly path: string) {}

  /** This is true until a file has been found at the path. */
  get missing(): boolean {
    return this.logs.length === 0;
  }

  /** The result has the lines that are new since the last call, oldest first. */
  async read(): Promise<Accepted[]> {
    const file = await LogFile.open(this.path);
    if (this.logs.some((log) => log.file.inode === file?.inode)) await file!.close();
    else if (file) this.logs.push({ file, fingerprint: undefined, offset: 0 });
    const pieces: Accepted[][] = [];
    for (const log of this.logs) pieces.push(await readNew(log));
    const [oldest, ...newer] = this.logs;
    // Once the program writes to a newer file, it has left the older one.
    if (newer.some(({ offset }) => offset > 0) || this.logs.length > MAX_OPEN_FILES) {
      this.logs.shift();
      await oldest!.file.close();
    }
    return pieces.flat();
  }

  async close(): Promise<void> {
    await Promise.all(this.logs.splice(0).map(({ file }) => file.close()));
  }
}

async function readNew(log: OpenLog): Promise<Accepted[]> {
  const { size, mtimeMs } = await log.file.stat();
  if (log.version === `${size}:${mtimeMs}`) return [];
  log.version = `${size}:${mtimeMs}`;
  const fingerprint = await log.file.fingerprint();
  if (size < log.offset || fingerprint !== log.fingerprint) log.offset = 0;
  log.fingerprint = fingerprint;
  const start = Math.max(log.offset, size - MAX_BACKLOG_BYTES);
  const bytes = await log.file.read(start, size - start);
  const end = bytes.lastIndexOf('\n') + 1;
  log.offset = start + end;
  return bytes
    .toString('utf8', 0, end)
    .split('\n')
    .flatMap((line) => parseAccepted(line) ?? []);
}
