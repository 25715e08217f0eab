import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Transform } from 'node:stream';
import type { Direction } from '../../shared/zone.js';
import type { Pass, Refusal } from '../gate.js';

/**
 * Settings are the directives of an agent's config, under the same names and with the same values.
 * A number has the config's unit, which is bytes or seconds. A relative path starts from
 * the current folder. An undefined setting is left out.
 */
export interface Settings {
  readonly main_server_address?: string | readonly string[] | undefined;
  readonly main_server_port?: number | string | undefined;
  readonly main_server_tls?: boolean | string | undefined;
  readonly main_server_via?: string | undefined;
  readonly main_server_path?: string | undefined;
  readonly main_server_transport?: string | undefined;
  readonly local_server_name?: string | undefined;
  readonly state_dir?: string | undefined;
  readonly master_timeout?: number | string | undefined;
  readonly outage_allowance?: number | string | undefined;
  readonly refuse_status?: number | string | undefined;
  readonly weight?: number | string | undefined;
  readonly secret_file?: string | undefined;
  readonly link_encryption?: string | undefined;
  readonly tls_cert?: string | undefined;
  readonly tls_key?: string | undefined;
  readonly tls_ca?: string | undefined;
  readonly log_level?: string | undefined;
  readonly log_error?: string | undefined;
  readonly log_common?: string | undefined;
  /** Each zone is written as in a config, such as `'1 rate=1m connections=4'`. */
  readonly zone?: string | readonly string[] | undefined;
}

/** A request names a user and a destination. */
export interface Request {
  /** A missing or empty UID means that the request has no user. */
  readonly uid?: string | undefined;
  /** The destination is a host or any other name that the rules use. A path may follow it. */
  readonly dst: string;
  /** This is the client's IP address, which a zone with `addresses=` needs. */
  readonly address?: string | undefined;
}

/** A usage is a request together with the bytes that it moves in each direction. */
export interface Usage extends Request {
  readonly down?: number;
  readonly up?: number;
}

/**
 * Either all bytes were charged, or the refusal says how many were before the quota ran out. Those
 * may still move. `up` is charged first.
 */
export type Consumed =
  { readonly ok: true } | (Refusal & { readonly down: number; readonly up: number });

/** This is a Weir agent that runs inside the application's process. */
export interface Agent {
  /** This is false until the agent has rules. Until then every request is refused with 503. */
  readonly ready: boolean;

  /** Opens a transfer, which the caller must `finish`. Rejects only on bad arguments or `signal`. */
  admit(request: Request, options?: { signal?: AbortSignal }): Promise<Transfer | Refusal>;

  /** Admits, charges and finishes a request whose size is known. It waits for grants and zones. */
  consume(usage: Usage): Promise<Consumed>;

  /** Tells whether a request would be admitted, without counting it against any limit. */
  check(request: Request): Promise<Pass | Refusal>;

  /** Counts bytes after the fact, past the limit if need be. Resolves once they are on disk. */
  charge(usage: Usage): Promise<void>;

  /**
   * Admits each request, and meters its body and its response's. A request's body counts as far as
   * the application reads it. One that was parsed earlier is charged by its `Content-Length`, and is
   * neither slowed nor cut.
   *
   * Mounts with different users or units each charge their own. A later mount that adds a unit to one
   * already being charged replaces the earlier mount, which keeps the body that has arrived by then.
   */
  middleware<In extends IncomingMessage = IncomingMessage>(
    options?: MiddlewareOptions<In>,
  ): Middleware<In>;

  /** Returns the agent's metrics as Prometheus text. */
  metrics(): Promise<string>;

  /** Refuses new requests, gives open transfers `drainMs` (5000) to end, cuts the rest, and stops. */
  close(options?: { drainMs?: number }): Promise<void>;
}

/** A transfer is a request that was admitted. The direction `down` is towards the user. */
export interface Transfer extends Pass {
  /**
   * Returns a stream that passes on what the limits allow. At a cut it lets its destination write all
   * that was charged, then fails with a `CutError`. A transfer may have several. The default is `down`.
   */
  meter(direction?: Direction): Transform;

  /** Charges as many of `bytes` as may move now, perhaps none, and returns that number. */
  spend(direction: Direction, bytes: number): number;

  /** Works like `spend`, but waits until some bytes may move. Rejects with a `CutError`. */
  take(direction: Direction, bytes: number): Promise<number>;

  /** Calls `listener` if the transfer is cut, or has been. A new DENY or `close` cuts it too. */
  onCut(listener: (refusal: Refusal) => void): void;

  /** Call this for every transfer, however it ends. Calling it again is harmless. */
  finish(): void;
}

export interface MiddlewareOptions<In extends IncomingMessage = IncomingMessage> {
  /** Names the user. The default is the client's address. */
  readonly uid?: (request: In) => string | undefined;
  /** Gives the client's IP address, for a zone with `addresses=`. The default is the socket's. */
  readonly address?: (request: In) => string | undefined;
  /** Names the destination. The default is `host`. */
  readonly dst?: 'host' | 'host+path' | ((request: In) => string);
  /** Answers a request that was not admitted, in place of Weir's page. It costs the user nothing. */
  readonly onRefusal?: (refusal: Refusal, request: In, response: ServerResponse) => void;
}

/** `next` is called only for an admitted request, and never with an error. */
export type Middleware<In extends IncomingMessage = IncomingMessage> = (
  request: In,
  response: ServerResponse,
  next: () => void,
) => void;

/** A transfer had to end before all its bytes had moved. */
export class CutError extends Error {
  override readonly name = 'CutError';

  constructor(readonly refusal: Refusal) {
    super(refusal.message);
  }
}
