import { QUARTER_MS } from '../../../shared/calendar.js';
import type { Reader, TrafficSink, Unreadable } from '../traffic.js';
import { CaptureFile, type Frame } from './file.js';
import { Flows, leftOut, type FlowOptions } from './flows.js';
import { Fragments } from './fragments.js';
import { OTHER_PROTOCOL, Packet } from './packet.js';
import { ProfileOutput } from './profile-output.js';
import { Profile } from './profile.js';

export { parseClients } from './clients.js';
export { isCapture } from './file.js';

/** A shell puts tcpdump's `lan.pcap10` before `lan.pcap2`. */
const OUT_OF_ORDER =
  'it is older than the capture before it, so a connection that spans both may be misread; give the files in order of time, as `ls -tr` does';

export interface CaptureOptions extends FlowOptions {
  /** A profile takes the place of the observer. */
  readonly profile?: boolean;
  readonly profileWindowMs?: number;
  readonly timezone?: string;
}

/** An input's packets lie between these times. */
export interface TimeSpan {
  fromMs: number;
  toMs: number;
}

/** All captures of a command go through one of these, so a flow may go on in the next file. */
export class Captures {
  readonly profile: ProfileOutput | undefined;
  readonly spans: TimeSpan[] = [];
  private readonly packet = new Packet();
  private readonly flows: Flows;
  private readonly fragments: Fragments;
  private otherPackets = 0;

  constructor(
    private readonly options: CaptureOptions,
    sink: TrafficSink,
    private readonly unreadable: Unreadable,
  ) {
    const profile = options.profile
      ? new Profile(options.profileWindowMs ?? QUARTER_MS)
      : undefined;
    this.profile = profile && new ProfileOutput(profile, options.timezone ?? 'UTC');
    this.flows = new Flows({ ...options, observer: profile ?? options.observer }, sink);
    this.fragments = new Fragments((number) =>
      unreadable.add('packet', 'it is a fragment of a datagram that is not whole', number),
    );
  }

  reader(): Reader {
    const span = { fromMs: Infinity, toMs: -Infinity };
    const file = new CaptureFile((frame) => {
      if (frame.atMs < span.fromMs) span.fromMs = frame.atMs;
      if (frame.atMs > span.toMs) span.toMs = frame.atMs;
      this.read(frame);
    }, this.unreadable);
    return {
      write: (chunk) => file.write(chunk),
      end: () => {
        file.end();
        this.fragments.end();
        if (span.toMs < (this.spans.at(-1)?.fromMs ?? -Infinity) && span.fromMs <= span.toMs)
          this.unreadable.warn(OUT_OF_ORDER);
        if (span.fromMs <= span.toMs) this.spans.push(span);
        else this.unreadable.warn('the capture has no packets');
      },
    };
  }

  /** This passes on what is still held. It is called after the last input. */
  end(): void {
    if (this.otherPackets > 0)
      this.unreadable.warn(leftOut(this.otherPackets, 'neither TCP nor UDP'));
    for (const warning of this.flows.end()) this.unreadable.warn(warning);
    const { uid } = this.options;
    if (uid && uid.from !== 'ip' && !this.flows.hasNamedUser) {
      this.unreadable.warn(
        '--uid found no user in the plain HTTP of the captures, so their traffic counts under addresses',
      );
    }
  }

  /** This warns of what keeps rules with these patterns from matching. It is called after `end`. */
  checkPatterns(patterns: readonly string[]): void {
    const { cutNames } = this.flows;
    if (patterns.length > 0 && cutNames > 0) {
      this.unreadable.warn(
        `packets were cut short before the server's name in ${cutNames} of the connections, so the rules for a site miss them; capture whole packets`,
      );
    }
    if (patterns.some((pattern) => pattern.includes('/')))
      this.unreadable.warn(
        'the DST of a captured flow has no path, so the rules for a path miss it',
      );
  }

  private read(frame: Frame): void {
    const { packet } = this;
    let fault = packet.readNetwork(frame);
    if (!fault && packet.isFragment && !this.fragments.join(packet, frame.number)) return;
    fault ??= packet.readTransport();
    if (!fault) this.flows.add(packet);
    else if (fault === OTHER_PROTOCOL) this.otherPackets++;
    else this.unreadable.add('packet', fault, frame.number);
  }
}
