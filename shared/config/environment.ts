// A config's values may hold `${env:NAME}`. Words are split first, so whatever a variable holds,
// it cannot become another value, an option, a directive or a comment.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, isAbsolute, resolve } from 'node:path';
import { Failure } from '../failure.js';
import type { Parser } from '../text/statement.js';
import { MAX_TOKEN_LENGTH } from '../text/tokenizer.js';
import { shown } from '../text/words.js';

const OPENING = '${env:';
/** This also matches an escaped opening, and an opening that no valid reference follows. */
const REFERENCE = /\$\$\{env:|\$\{env:(?:([A-Za-z_]\w*)(?::-((?:(?!\$\{)[^}])*))?\})?/g;
/** These are the ways in which shells, Windows and Caddy name a variable. */
const FOREIGN_VARIABLES = [
  /(?<![\w$])\$([A-Z_][A-Z\d_]*)\b/,
  /(?<![\w$])\$\{(?:ENV:|env\.)?(\w+)(?::-.*)?\}/,
  /(?<![\w$])\$[Ee]nv:(\w+)/,
  /(?<![\w$])\{env[:.](\w+)\}/,
  /(?:^|=)%([A-Z_][A-Z\d_]{2,})%/,
];
const UNPRINTABLE = /[\p{Cc}\p{Zl}\p{Zp}\ufeff\ufffd]/u;
const NAMES_SECRET_FILE = /(secret|token|password)_file$|^(tls_)?key$/;

/** The key is a variable's name. The value is false if only its default was used. */
export type Variables = ReadonlyMap<string, boolean>;

/** The unit that `weir config systemd` prints takes a config's variables from this file. */
export function environmentFileOf(configFile: string): string {
  return `${configFile}.env`;
}

/** A config reads the result back as `text`, with no variable filled in. */
export function withoutReferences(text: string): string {
  return text.replaceAll(OPENING, () => `$${OPENING}`);
}

/** A literal `$` is legal, so a shell's way of naming a variable gets only this hint. */
export function hintForShellVariable(text: string): string | undefined {
  const rest = text.replace(REFERENCE, '');
  const found = FOREIGN_VARIABLES.map((form) => form.exec(rest)?.[1]).find(Boolean);
  if (!found) return undefined;
  // In a URL, what looks like a name may be a part of a password.
  const name = text.includes('://') ? 'NAME' : found;
  return `this is taken as it is written; for an environment variable, write \${env:${name}}`;
}

/** This fills in the variables of one config file, and remembers which it has met. */
export class Environment {
  readonly variables = new Map<string, boolean>();
  /** This many values have failed only because a variable is not set. */
  unsetCount = 0;

  constructor(private readonly configFile: string) {}

  /** `owner` is the directive or option. No error of the new parser repeats a variable's value. */
  parserFor<Value>(owner: string, parse: Parser<Value>): Parser<Value> {
    return (written) => {
      if (!written.includes(OPENING)) return parse(written);
      if (owner.endsWith('_env')) throw new Failure(`${owner} takes only a variable's name`);
      const { text, fromEnvironment } = this.expand(written);
      if (text === '') throw new Failure(`${shown(written)} is empty; give the variable a value`);
      if (!fromEnvironment) return parse(text);
      if (NAMES_SECRET_FILE.test(owner)) this.requirePath(owner, written, text);
      try {
        return parse(text);
      } catch (error) {
        if (!(error instanceof Failure)) throw error;
        const value = `the value of ${shown(written)}`;
        // Parsers quote the text that they refuse. Their other quotations are single characters.
        const hide = (quoted: string): string => (/^"\W"$/.test(quoted) ? quoted : value);
        const message = error.message
          .replace(/"(?:[^"\\]|\\.)*"/g, hide)
          .replace('unknown value the value of', 'unknown value in');
        // Unlike a shell, Docker's --env-file keeps quotes and spaces as parts of the value.
        const isWrapped = /^["'\s]|["'\s]$/.test(text);
        throw new Failure(
          isWrapped ? `${message} (the variable has quotes or spaces around its text)` : message,
        );
      }
    };
  }

  /** The result is the text as written if that cannot be filled in, which its parser then reports. */
  peek(written: string): string {
    return written.replace(
      REFERENCE,
      (whole, name = '', usual?: string) => process.env[name as string] || (usual ?? whole),
    );
  }

  private expand(written: string): { text: string; fromEnvironment: boolean } {
    let fromEnvironment = false;
    const outline = written.replace(REFERENCE, (whole) => 'x'.repeat(whole.length));
    const fill = (whole: string, name?: string, usual?: string, at = 0): string => {
      if (whole.startsWith('$$')) return OPENING;
      if (!name) {
        throw new Failure(
          'expected ${env:NAME} or ${env:NAME:-default}, in quotes if it has a space',
        );
      }
      const value = this.valueOf(name, usual !== undefined);
      if (!value) return usual ?? '';
      fromEnvironment = true;
      // A password may hold any character, and must not end its part of a URL.
      const inLogin =
        /:\/\/[^/@]*$/.test(outline.slice(0, at)) && /^[^/@]*@/.test(outline.slice(at));
      return inLogin ? encodeURIComponent(value).replaceAll('%3A', ':') : value;
    };
    return { text: written.replace(REFERENCE, fill), fromEnvironment };
  }

  private valueOf(name: string, hasDefault: boolean): string | undefined {
    const value = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
    this.variables.set(name, !!value || !hasDefault || !!this.variables.get(name));
    if (value === undefined) {
      const file = environmentFileOf(this.configFile);
      // With the default, a command would work on other files or ports than the daemon does.
      const daemonHasIt = setsVariable(file, name);
      if (hasDefault && !daemonHasIt) return undefined;
      this.unsetCount++;
      const advice = daemonHasIt
        ? `${file} has it, so restart the daemon, or before a command run: set -a; . ${file}`
        : `export it, or write \${env:${name}:-default}`;
      throw new Failure(`the environment variable ${name} is not set; ${advice}`);
    }
    if (UNPRINTABLE.test(value)) {
      throw new Failure(`the variable ${name} holds a line break, or another invisible character`);
    }
    if (value.length > MAX_TOKEN_LENGTH) {
      throw new Failure(`the variable ${name} is longer than ${MAX_TOKEN_LENGTH} characters`);
    }
    return value;
  }

  /** A secret that stood in place of its file's path would show in every message about that file. */
  private requirePath(owner: string, written: string, path: string): void {
    if (!/^\$\{[^}]*\}$/.test(written)) return;
    const folder = dirname(path);
    const isPath =
      existsSync(resolve(dirname(this.configFile), path)) ||
      (isAbsolute(path) && folder !== '/' && existsSync(folder));
    if (isPath) return;
    throw new Failure(
      `${shown(written)} names no file; ${owner} takes the path of a file, and not the secret itself`,
    );
  }
}

function setsVariable(file: string, name: string): boolean {
  try {
    return new RegExp(`^\\s*${name}=`, 'm').test(readFileSync(file, 'utf8'));
  } catch {
    // Most configs have no such file, and only root may be able to read it.
    return false;
  }
}
