// A link opens with a greeting. The caller proves the secret first, so calling reveals nothing.
//
//   server → challenge { versions, nonce }
//   caller → hello     { versions, nonce, caller, proof }
//   server → welcome   { proof }
//
// Unknown fields are ignored, so that later releases can add some.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import * as v from 'valibot';
import type { Caller } from './channel.js';
import { decode } from './codec.js';
import { LinkFault } from './connection.js';

/** A link uses the highest protocol version that both sides speak. */
const VERSIONS = { min: 1, max: 1 };

const MAX_NAME_LENGTH = 512;

const whole = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const name = v.pipe(v.string(), v.nonEmpty(), v.maxLength(MAX_NAME_LENGTH));
const hex256 = v.pipe(v.string(), v.regex(/^[\da-f]{64}$/, 'expected 64 hex digits'));
const versions = v.object({ min: whole, max: whole });

const Offer = v.object({ versions });
const Challenge = v.object({ versions, nonce: hex256 });
const Hello = v.object({
  ...Challenge.entries,
  caller: v.variant('role', [
    v.object({ role: v.literal('agent'), name, run: name }),
    v.object({ role: v.literal('server'), index: whole }),
  ]),
  proof: v.optional(hex256),
});
const Welcome = v.object({ proof: v.optional(hex256) });

type Challenge = v.InferOutput<typeof Challenge>;
type Hello = v.InferOutput<typeof Hello>;
type Welcome = v.InferOutput<typeof Welcome>;
type Versions = Challenge['versions'];

export function newChallenge(): Challenge {
  return { versions: VERSIONS, nonce: randomBytes(32).toString('hex') };
}

/** This is the caller's side of the greeting. It and `checkWelcome` throw LinkFault to refuse. */
export function answerChallenge(
  text: string,
  caller: Caller,
  secret: Buffer | undefined,
): { hello: Hello; checkWelcome(text: string): void } {
  checkVersions(decode(Offer, text).versions, VERSIONS);
  const challenge = decode(Challenge, text);
  const hello: Hello = { ...newChallenge(), caller };
  return {
    hello: { ...hello, proof: secret && prove(secret, 'caller', challenge, hello) },
    checkWelcome(reply) {
      const { proof } = decode(Welcome, reply);
      if (secret && !(proof && matches(proof, prove(secret, 'server', challenge, hello)))) {
        throw new LinkFault('the server did not prove that it knows the secret in secret_file');
      }
    },
  };
}

/** This is the server's side of the greeting. It throws LinkFault to refuse. */
export function answerHello(
  text: string,
  challenge: Challenge,
  secret: Buffer | undefined,
): { caller: Caller; welcome: Welcome } {
  checkVersions(challenge.versions, decode(Offer, text).versions);
  const hello = decode(Hello, text);
  const { caller, proof } = hello;
  if (!secret) {
    if (!proof) return { caller, welcome: {} };
    throw new LinkFault('the caller has a secret and the server has none: set secret_file on both');
  }
  if (!proof) {
    throw new LinkFault('the server has a secret and the caller has none: set secret_file on both');
  }
  if (!matches(proof, prove(secret, 'caller', challenge, hello))) {
    throw new LinkFault('wrong secret: secret_file must hold the same text on both sides');
  }
  return { caller, welcome: { proof: prove(secret, 'server', challenge, hello) } };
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
function prove(secret: Buffer, side: string, challenge: Challenge, hello: Hello): string {
  const { caller } = hello;
  const offers = [challenge, hello].map(({ nonce, versions: { min, max } }) => [nonce, min, max]);
  const who = caller.role === 'agent' ? [caller.name, caller.run] : [caller.index];
  const transcript = JSON.stringify(['weir link', side, offers, caller.role, who]);
  return createHmac('sha256', secret).update(transcript).digest('hex');
}

function matches(proof: string, expected: string): boolean {
  return timingSafeEqual(Buffer.from(proof), Buffer.from(expected));
}
