import { createHash } from 'node:crypto';
import { constants, type Stats } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { KIB } from '../../../shared/bytes.js';
import { codeOf } from '../../../shared/failure.js';

/** This limits both a line with its line end, and how much is read in one turn. */
export const MAX_LINE_BYTES = 256 * KIB;
const HEAD_BYTES = 4096;

/** A log file may be plain or gzip, and stays readable when it is renamed or deleted. */
export class LogFile {
  private constructor(
    private readonly handle: FileHandle,
    /** The inode tells open files apart, because none is reused while its file is open. */
    readonly inode: string,
    readonly compressed: boolean,
  ) {}

  /** The result is undefined when no file is there. The caller must close any other. */
  static async open(path: string, compressed = false): Promise<LogFile | undefined> {
    let handle: FileHandle | undefined;
    try {
      // Without O_NONBLOCK, opening a named pipe would wait for its writer.
      handle = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
      const stats = await handle.stat({ bigint: true });
      if (!stats.isFile()) throw new Error('it is not a regular file');
      return new LogFile(handle, `${stats.dev}:${stats.ino}`, compressed);
    } catch (error) {
      await handle?.close();
      if (codeOf(error) === 'ENOENT') return undefined;
      throw error;
    }
  }

  stat(): Promise<Stats> {
    return this.handle.stat();
  }

  async fingerprint(): Promise<string | undefined> {
    if (!this.compressed) return fingerprintOf(await this.read(0, HEAD_BYTES));
    let head = Buffer.alloc(0);
    for await (const chunk of this.unpack()) {
      head = Buffer.concat([head, chunk]);
      if (head.length >= HEAD_BYTES) break;
    }
    return fingerprintOf(head);
  }

  async read(offset: number, bytes = MAX_LINE_BYTES): Promise<Buffer> {
    const buffer = Buffer.allocUnsafe(bytes);
    const { bytesRead } = await this.handle.read(buffer, 0, bytes, offset);
    return buffer.subarray(0, bytesRead);
  }

  unpack(): AsyncIterable<Buffer> {
    return pipeline(this.chunks(), createGunzip({ chunkSize: MAX_LINE_BYTES / 4 }), () => {});
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private async *chunks(): AsyncGenerator<Buffer> {
    for (let offset = 0; ;) {
      const chunk = await this.read(offset);
      if (chunk.length === 0) return;
      offset += chunk.length;
      yield chunk;
    }
  }
}

/**
 * A fingerprint names a log file by its first line with a time in it, and is undefined until that
 * line is whole. Unlike an inode, it survives a copy or gzip, and is never reused.
 */
function fingerprintOf(head: Buffer): string | undefined {
  const text = head.toString('latin1', 0, HEAD_BYTES);
  const time = text.search(/\d{4}/);
  const end = time < 0 ? -1 : text.indexOf('\n', time);
  if (end < 0 && text.length < HEAD_BYTES) return undefined;
  const named = head.subarray(0, end < 0 ? HEAD_BYTES : end);
  return createHash('sha256').update(named).digest('base64url').slice(0, 22);
}
