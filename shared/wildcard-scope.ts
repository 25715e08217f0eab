/** The setting says how much of a DST a leading `*` may stand for: the host alone, or all of it. */
export const WILDCARD_SCOPES = ['host', 'dst'] as const;

export type WildcardScope = (typeof WILDCARD_SCOPES)[number];

/** An agent lists this name in its hello, and servers compare the setting under it. */
export const WILDCARD_SCOPE = 'wildcard_scope';

const HOST_DIGEST_SUFFIX = '+host';

/**
 * A policy carries its scope as a part of its digest. Release 0.2.0 drops unknown fields when it
 * saves a policy but keeps the digest, so a field of its own would be lost in an agent's upgrade.
 */
export function withScope(digest: string, scope: WildcardScope | undefined): string {
  return scope === 'host' ? digest + HOST_DIGEST_SUFFIX : digest;
}

export function scopeOfDigest(digest: string): WildcardScope {
  return digest.endsWith(HOST_DIGEST_SUFFIX) ? 'host' : 'dst';
}
