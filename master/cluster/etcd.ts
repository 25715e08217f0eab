import { once, setMaxListeners } from 'node:events';
import { setTimeout as pause } from 'node:timers/promises';
import { Agent, buildConnector, request } from 'undici';
import * as v from 'valibot';
import { codeOf, messageOf } from '../../shared/failure.js';
import type { Tls } from '../../shared/link/credentials.js';
import { connectToHost } from '../../shared/net/connect.js';
import { LEASE_TTL_SECONDS, type LeaseStore, type Reply, type View, type Write } from './lease.js';

/** The timeout is short, so that a call that fails can be made again well within a lease. */
const CALL_TIMEOUT_MS = 900;
/** While a call has no answer, every other URL is asked too within this time. */
const LAST_TRY_MS = 400;

const NO_GATEWAY =
  "HTTP 404: etcd's JSON gateway is off, or this is not the client port of etcd 3.4 or later; " +
  'set "enable-grpc-gateway: true" in its config file';

const base64 = (text: string): string => Buffer.from(text).toString('base64');
const text = (encoded: string): string => Buffer.from(encoded, 'base64').toString();

// etcd's JSON gateway writes 64-bit numbers as strings, and leaves out fields that are zero or false.
const pair = v.object({
  value: v.string(),
  mod_revision: v.string(),
  lease: v.optional(v.string()),
});
const range = v.object({ kvs: v.optional(v.array(pair)) });
const transaction = v.object({
  succeeded: v.optional(v.boolean(), false),
  responses: v.array(v.object({ response_range: v.optional(range) })),
});
const members = v.array(v.object({ index: v.number(), store: v.string(), run: v.string() }));
const granted = v.object({ ID: v.string() });
const renewed = v.object({ result: v.object({ TTL: v.optional(v.string(), '0') }) });

/** This client uses etcd's JSON gateway. Each call starts with the URL that answered last. */
export class Etcd implements LeaseStore {
  private readonly dispatcher: Agent;
  private readonly holderKey: string;
  private readonly membersKey: string;
  private readonly reads: object[];
  private readonly calls = new Set<Promise<void>>();
  private place = 0;

  constructor(
    private readonly urls: readonly string[],
    tls: Tls | undefined,
  ) {
    // A path in the URL keeps apart several clusters that share one etcd.
    const prefix = `/weir${new URL(urls[0]!).pathname.replace(/\/*$/, '/')}`;
    this.dispatcher = new Agent({ connect: connector(tls) });
    this.holderKey = base64(`${prefix}master`);
    this.membersKey = base64(`${prefix}members`);
    this.reads = [this.holderKey, this.membersKey].map((key) => ({ request_range: { key } }));
  }

  grant(done: Reply<string>): void {
    this.call('lease/grant', { TTL: LEASE_TTL_SECONDS }, (body) => v.parse(granted, body).ID, done);
  }

  renew(lease: string, done: Reply<boolean>): void {
    // Renewing a lease that has ended succeeds, with no TTL.
    const alive = (body: unknown): boolean => Number(v.parse(renewed, body).result.TTL) > 0;
    this.call('lease/keepalive', { ID: lease }, alive, done);
  }

  revoke(lease: string): void {
    const ignore = (): void => {};
    this.call('lease/revoke', { ID: lease }, ignore, ignore);
  }

  read(done: Reply<View>): void {
    this.call('kv/txn', { success: this.reads }, viewOf, done);
  }

  write(write: Write, done: Reply<View & { written: boolean }>): void {
    const { holderKey, membersKey, reads } = this;
    const { index, lease, claim, revision } = write;
    const compare = [
      { key: membersKey, target: 'MOD', mod_revision: revision },
      claim
        ? { key: holderKey, target: 'CREATE', create_revision: '0' }
        : { key: holderKey, target: 'LEASE', lease },
    ];
    const success = [
      { request_put: { key: holderKey, value: base64(String(index)), lease } },
      { request_put: { key: membersKey, value: base64(JSON.stringify(write.members)) } },
      ...reads,
    ];
    // Only one URL is tried, as a second copy would fail on the revision, and might answer first.
    this.call('kv/txn', { compare, success, failure: reads }, viewOf, done, 1);
  }

  /** Calls that are under way end first, because one of them may be giving up the lease. */
  async close(): Promise<void> {
    await Promise.all(this.calls);
    await this.dispatcher.destroy();
  }

  /** This asks up to `tries` URLs, each a moment after the one before, and takes the first answer. */
  private call<Result>(
    path: string,
    input: object,
    read: (body: unknown) => Result,
    done: Reply<Result>,
    tries = this.urls.length,
  ): void {
    const { place: first, urls } = this;
    const deadline = AbortSignal.timeout(CALL_TIMEOUT_MS);
    const answered = new AbortController();
    // Every URL listens to these, and Node would warn of more than ten listeners.
    setMaxListeners(0, deadline, answered.signal);
    const attempt = async (turn: number): Promise<[number, Result]> => {
      const delayMs = (turn * LAST_TRY_MS) / Math.max(tries - 1, 2);
      if (turn > 0) await pause(delayMs, undefined, { signal: answered.signal });
      const place = (first + turn) % urls.length;
      const url = new URL(`/v3/${path}`, urls[place]);
      try {
        // undici heeds a signal only once it has connected.
        const body = await Promise.race([this.post(url, input, deadline), expiry(deadline)]);
        return [place, read(body)];
      } catch (error) {
        const cause =
          deadline.aborted && error === deadline.reason
            ? 'no answer'
            : (codeOf(error) ?? messageOf(error));
        throw new Error(`${url.origin}: ${cause}`, { cause: error });
      }
    };
    const call = Promise.any(Array.from({ length: tries }, (_, turn) => attempt(turn)))
      .then(
        ([place, result]) => {
          answered.abort();
          this.place = place;
          done(result);
        },
        ({ errors }: AggregateError) => {
          if (this.place === first) this.place = (first + 1) % urls.length;
          done(new Error(errors.map(messageOf).sort().join('; ')));
        },
      )
      .finally(() => this.calls.delete(call));
    this.calls.add(call);
  }

  private async post(url: URL, input: object, signal: AbortSignal): Promise<unknown> {
    const { statusCode, body } = await request(url, {
      method: 'POST',
      body: JSON.stringify(input),
      dispatcher: this.dispatcher,
      signal,
    });
    const answer = await body.text();
    // The gateway's own 404, for a lease that has ended, is JSON.
    if (statusCode === 404 && !answer.startsWith('{')) throw new Error(NO_GATEWAY);
    if (statusCode !== 200) throw new Error(`HTTP ${statusCode} ${answer.slice(0, 200)}`);
    return JSON.parse(answer);
  }
}

/** Node's own way to try a name's addresses would give up on a slow etcd after 250 ms. */
function connector(tls: Tls | undefined): buildConnector.connector {
  const secure = buildConnector({ ...tls, timeout: CALL_TIMEOUT_MS });
  return (options, done) => {
    const isSecure = options.protocol === 'https:';
    const port = Number(options.port) || (isSecure ? 443 : 80);
    const target = { host: options.hostname, port, noDelay: true };
    connectToHost(target, AbortSignal.timeout(CALL_TIMEOUT_MS)).then(
      (socket) =>
        isSecure ? secure({ ...options, httpSocket: socket }, done) : done(null, socket),
      (error: Error) => done(error, null),
    );
  };
}

async function expiry(signal: AbortSignal): Promise<never> {
  if (!signal.aborted) await once(signal, 'abort');
  throw signal.reason;
}

function viewOf(body: unknown): View & { written: boolean } {
  const { succeeded, responses } = v.parse(transaction, body);
  const [holder, record] = responses.slice(-2).map((one) => one.response_range?.kvs?.[0]);
  return {
    written: succeeded,
    holder: holder && { index: Number(text(holder.value)), lease: holder.lease ?? '0' },
    members: record ? v.parse(members, JSON.parse(text(record.value))) : [],
    revision: record?.mod_revision ?? '0',
  };
}
