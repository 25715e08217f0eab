/** A test holds this equal to the version in package.json, which a bundled library cannot read. */
export const VERSION = '0.3.0';
