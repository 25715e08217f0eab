import { MAX_LINE_BYTES } from '../../../local/front-ends/access-log/log-file.js';
import { caddyEntry, caddyLine } from '../../../local/front-ends/caddy/log-line.js';
import { usualLine } from '../../../local/front-ends/caddy/usual-line.js';
import type { LineFormat } from '../../../local/front-ends/front-end.js';
import { nginxLine } from '../../../local/front-ends/nginx/log-line.js';
import { squidLine } from '../../../local/front-ends/squid/log-line.js';
import { STAMP_HEADER } from '../../../local/front-ends/stamp.js';
import { splitDst } from '../../../rules/dst.js';
import { KIB } from '../../../shared/bytes.js';
import { messageOf } from '../../../shared/failure.js';
import { encodingOf } from '../../../shared/text/read.js';
import { ANONYMOUS } from '../../../shared/uid.js';
import { isUsableTime, type Reader, type TrafficSink, type Unreadable } from '../traffic.js';
import {
  caddyRequest,
  commonRequest,
  type LoggedRequest,
  squidRequest,
  usualCaddyRequest,
} from './formats.js';
import { addressUids, hostAndPathOf, type LogUid, namedUid, usableUid } from './identity.js';

export interface LogOptions {
  /** The default is the client's address. Weir's own logs name the user themselves. */
  readonly uid?: LogUid;
  /** This host stands in where a line has none. */
  readonly dst?: string;
  /** Without paths, a DST is the host alone, as with a front end's `dst=host`. */
  readonly paths: boolean;
}

/** This is the host of a line that has none. The name is reserved, so no real site has it. */
const NO_HOST = 'unknown.invalid';
const UNKNOWN_FORMAT = 'it is no request in a known log format';
const TOO_LONG = 'it is too long';
const BAD_TIME = 'its time is out of range';
const RUNS_ON = 'no line break parts it from the line before';
const STAMP_KEY = `"${STAMP_HEADER}":`;
const BYTE_ORDER_MARK = '\xef\xbb\xbf';
const TAB = 0x09;
const CR = 0x0d;
const SPACE = 0x20;
/** V8 maps memory of its own for each string that is much longer than this. */
const TEXT_BYTES = 64 * KIB;

/** This turns lines into traffic. Each line is judged alone, so one input may mix formats. */
export class Logs {
  /** A free line tells of a request that Weir does not count, such as one that was refused. */
  readonly lines = { counted: 0, free: 0, withoutHost: 0 };
  private readonly uidOfAddress: (address: string) => string;
  private hasWeirLines = false;
  private hasNamedUser = false;
  /** This says that the present input is a Caddy log with Weir's stamps. */
  private hasStamps = false;

  constructor(
    private readonly options: LogOptions,
    private readonly sink: TrafficSink,
    private readonly unreadable: Unreadable,
  ) {
    this.uidOfAddress = addressUids(options.uid);
  }

  /** The input's first bytes tell whether it is UTF-16, which PowerShell's `>` writes. */
  reader(firstBytes: Buffer = Buffer.alloc(0)): Reader {
    const lines = this.lineReader();
    const encoding = encodingOf(firstBytes);
    if (encoding === 'utf-8') return lines;
    const decoder = new TextDecoder(encoding);
    return {
      write: (chunk) => lines.write(Buffer.from(decoder.decode(chunk, { stream: true }))),
      end() {
        lines.write(Buffer.from(decoder.decode()));
        lines.end();
      },
    };
  }

  private lineReader(): Reader {
    this.hasStamps = false;
    let number = 0;
    let rest = '';
    const take = (text: string): void => {
      let line = withoutFinalBlanks(text);
      number++;
      // Files that were joined with `cat` each bring their own mark.
      if (line.startsWith(BYTE_ORDER_MARK)) line = line.slice(3);
      const cause = text.length > MAX_LINE_BYTES ? TOO_LONG : line && this.count(line);
      if (cause) this.unreadable.add('line', cause, number);
    };
    const split = (text: string): void => {
      let at = 0;
      for (let end; (end = text.indexOf('\n', at)) >= 0; at = end + 1) {
        take(rest + text.slice(at, end));
        rest = '';
      }
      if (rest.length <= MAX_LINE_BYTES) rest += text.slice(at);
    };
    return {
      write(chunk) {
        for (let at = 0; at < chunk.length; at += TEXT_BYTES)
          split(chunk.toString('latin1', at, at + TEXT_BYTES));
      },
      end: () => {
        if (!rest) return;
        take(rest);
        this.unreadable.warn('the last line has no line break, so the file may end midway');
      },
    };
  }

  /** This warns of a `--uid` that did nothing. */
  end(): void {
    const { uid } = this.options;
    if (!uid || this.lines.counted === 0) return;
    if (this.hasWeirLines) {
      this.unreadable.warn("--uid does not apply to Weir's own logs, which name each user");
    } else if (uid.from !== 'ip' && !this.hasNamedUser) {
      this.unreadable.warn(
        `--uid found no user in any line, so all traffic is that of ${ANONYMOUS}`,
      );
    }
  }

  /** The result is the cause where the line is unreadable. */
  private count(line: string): string | undefined {
    const first = line[0];
    if (first === '{') return this.countCaddy(line);
    if (first === 'w' && line.startsWith('weir1 ')) return this.countAdmitted(nginxLine, line);
    if (first === 'w' && line.startsWith('weir-squid1 '))
      return this.countAdmitted(squidLine, line);
    return this.countRequest(squidRequest(line) ?? commonRequest(line));
  }

  private countCaddy(line: string): string | undefined {
    const usual = usualLine(line);
    // A client can send a header of the stamp's name, and those are logged before the response's.
    const isStamped = usual
      ? usual.stamp !== undefined
      : line.includes(STAMP_KEY, Math.max(line.lastIndexOf('"resp_headers":'), 0));
    if (isStamped) {
      this.hasStamps = true;
      return usual ? this.countAdmitted(caddyEntry, usual) : this.countAdmitted(caddyLine, line);
    }
    const request = usual ? usualCaddyRequest(usual) : caddyRequest(line);
    // Weir's log has no request headers, and also takes the lines of Caddy's sites without quotas.
    const isOtherSite = this.hasStamps && typeof request === 'object' && !request.header('host');
    return this.countRequest(isOtherSite ? 'free' : request);
  }

  private countAdmitted<Line>(
    format: (line: Line) => ReturnType<LineFormat>,
    line: Line,
  ): string | undefined {
    let entry;
    try {
      entry = format(line);
    } catch (error) {
      return messageOf(error);
    }
    if (typeof entry !== 'object') return this.countRequest(entry);
    const { endedMs: atMs, down, up } = entry;
    const dst = this.options.paths ? entry.dst : splitDst(entry.dst)[0];
    if (!isUsableTime(atMs)) return BAD_TIME;
    this.hasWeirLines = true;
    this.lines.counted++;
    this.sink({ atMs, uid: usableUid(entry.uid), dst, down, up });
    return undefined;
  }

  private countRequest(request: LoggedRequest | 'free' | undefined): string | undefined {
    if (request === undefined) return UNKNOWN_FORMAT;
    if (request === 'free') return void this.lines.free++;
    const { atMs, down, up } = request;
    if (!isUsableTime(atMs)) return BAD_TIME;
    const { uid: source, dst: defaultHost, paths } = this.options;
    const uid =
      !source || source.from === 'ip'
        ? this.uidOfAddress(request.address)
        : namedUid(request, source);
    if (uid === undefined) return 'the log does not keep the header or cookie that --uid names';
    this.hasNamedUser ||= uid !== ANONYMOUS;
    const [logged, path] = hostAndPathOf(request);
    const host = logged || defaultHost;
    if (!host) this.lines.withoutHost++;
    this.lines.counted++;
    const site = host ?? NO_HOST;
    this.sink({ atMs, uid, dst: paths ? site + path : site, down, up });
    return request.runsOn ? RUNS_ON : undefined;
  }
}

/** `trimEnd` would also take the byte A0, which may end a character of UTF-8. */
function withoutFinalBlanks(latin1: string): string {
  let end = latin1.length;
  while (end > 0 && isBlank(latin1.charCodeAt(end - 1))) end--;
  return end === latin1.length ? latin1 : latin1.slice(0, end);
}

function isBlank(code: number): boolean {
  return code === SPACE || code === CR || code === TAB;
}
