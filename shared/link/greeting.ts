// A link opens with a greeting. The caller proves the secret first, so calling reveals nothing.
//
//   server → challenge { versions, nonce, binding }
//   caller → hello     { versions, nonce, caller, proof, exposed }
//   server → welcome   { proof }
//
// In version 2 the hello and all that follows travel in one TLS session from end to end, and the
// proofs hold in that session alone. The proofs of both versions cover the versions that were
// offered, so nobody on the path can make two ends that know version 2 use version 1.
//
// Unknown fields are ignored, so that later releases can add some.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import * as v from 'valibot';
import type { Caller } from './channel.js';
import { decode } from './codec.js';
import { LinkFault, WRONG_SECRET } from './fault.js';

/** A link uses the highest protocol version that both sides speak. Version 2 needs a secret. */
const PLAIN = { min: 1, max: 1 };
const ENCRYPTED = { min: 1, max: 2 };
const EDITED = 'the greeting was changed on its way, so that the link would not be encrypted';

const MAX_NAME_LENGTH = 512;

const whole = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const name = v.pipe(v.string(), v.nonEmpty(), v.maxLength(MAX_NAME_LENGTH));
const hex256 = v.pipe(v.string(), v.regex(/^[\da-f]{64}$/, 'expected 64 hex digits'));
const versions = v.object({ min: whole, max: whole });

const Offer = v.object({ versions });
/** `binding` names the TLS session around the WebSocket, if the server has one. */
const Challenge = v.object({ versions, nonce: hex256, binding: v.optional(hex256) });
const Hello = v.object({
  versions,
  nonce: hex256,
  caller: v.variant('role', [
    v.object({ role: v.literal('agent'), name, run: name }),
    v.object({ role: v.literal('server'), index: whole }),
  ]),
  proof: v.optional(hex256),
  /** A server behind a proxy cannot see that the caller's own hop is plain and beyond loopback. */
  exposed: v.optional(v.boolean()),
});
const Welcome = v.object({ proof: v.optional(hex256) });

type Challenge = v.InferOutput<typeof Challenge>;
type Hello = v.InferOutput<typeof Hello>;
type Welcome = v.InferOutput<typeof Welcome>;
type Versions = Challenge['versions'];

export function newChallenge(secret?: Buffer, binding?: string): Challenge {
  const nonce = randomBytes(32).toString('hex');
  return secret ? { versions: ENCRYPTED, nonce, binding } : { versions: PLAIN, nonce };
}

/** Tells how a caller must go on. `binding` is that of its own TLS around the WebSocket. */
export function encryptionFor(
  text: string,
  secret: Buffer | undefined,
  binding: string | undefined,
): 'unavailable' | 'present' | 'needed' {
  checkVersions(decode(Offer, text).versions, secret ? ENCRYPTED : PLAIN);
  const challenge = decode(Challenge, text);
  if (!secret || challenge.versions.max < ENCRYPTED.max) return 'unavailable';
  return binding && binding === challenge.binding ? 'present' : 'needed';
}

/**
 * This is the caller's side of the greeting, in version 2 if it has the `binding` of a session that
 * reaches the server. It and `checkWelcome` throw LinkFault to refuse.
 */
export function answerChallenge(
  text: string,
  caller: Caller,
  secret: Buffer | undefined,
  binding?: string,
): { hello: Hello; checkWelcome(text: string): void } {
  const hello: Hello = { ...newChallenge(binding ? secret : undefined), caller };
  checkVersions(decode(Offer, text).versions, hello.versions);
  const challenge = decode(Challenge, text);
  const proofOf = (side: string): string | undefined =>
    secret && prove(secret, side, challenge, hello, binding);
  return {
    hello: { ...hello, proof: proofOf('caller') },
    checkWelcome(reply) {
      const { proof } = decode(Welcome, reply);
      const expected = proofOf('server');
      if (expected && !(proof && matches(proof, expected))) {
        throw new LinkFault('the server did not prove that it knows the secret in secret_file');
      }
    },
  };
}

/** This is the server's side, where the hello came in the session `binding`. It throws to refuse. */
export function answerHello(
  text: string,
  challenge: Challenge,
  secret: Buffer | undefined,
  binding?: string,
): { hello: Hello; welcome: Welcome } {
  checkVersions(challenge.versions, decode(Offer, text).versions);
  const hello = decode(Hello, text);
  const { proof } = hello;
  if (!secret) {
    if (!proof) return { hello, welcome: {} };
    throw new LinkFault('the caller has a secret and the server has none: set secret_file on both');
  }
  if (!proof) {
    throw new LinkFault('the server has a secret and the caller has none: set secret_file on both');
  }
  const encrypts = hello.versions.max >= ENCRYPTED.max;
  if (encrypts && !binding) throw new LinkFault(EDITED);
  const session = encrypts ? binding : undefined;
  const proves = (seen: Challenge): boolean =>
    matches(proof, prove(secret, 'caller', seen, hello, session));
  if (!proves(challenge)) {
    throw new LinkFault(proves({ ...challenge, versions: PLAIN }) ? EDITED : WRONG_SECRET);
  }
  return { hello, welcome: { proof: prove(secret, 'server', challenge, hello, session) } };
}

function checkVersions(server: Versions, caller: Versions): void {
  if (Math.max(server.min, caller.min) <= Math.min(server.max, caller.max)) return;
  const range = ({ min, max }: Versions): string => (min === max ? `${min}` : `${min} to ${max}`);
  throw new LinkFault(
    `the server speaks protocol version ${range(server)} and the caller ${range(caller)}: ` +
      `upgrade the ${server.max < caller.max ? 'server' : 'caller'}`,
  );
}

/** A proof holds for one side of one greeting, so it can be neither replayed nor reflected. */
function prove(
  secret: Buffer,
  side: string,
  challenge: Challenge,
  hello: Hello,
  binding: string | undefined,
): string {
  const { caller } = hello;
  const offers = [challenge, hello].map(({ nonce, versions: { min, max } }) => [nonce, min, max]);
  const who = caller.role === 'agent' ? [caller.name, caller.run] : [caller.index];
  const transcript = ['weir link', side, offers, caller.role, who, ...(binding ? [binding] : [])];
  return createHmac('sha256', secret).update(JSON.stringify(transcript)).digest('hex');
}

function matches(proof: string, expected: string): boolean {
  return timingSafeEqual(Buffer.from(proof), Buffer.from(expected));
}
