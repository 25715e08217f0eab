import { Failure } from '../failure.js';
import type { ConfigFile } from './directives.js';
import { single } from './directives.js';
import type { PostgresConfig } from './types.js';
import { parseHostAndPort, parsePath } from './values.js';

const MAX_STORES = 16;
const URL_PARTS = /^(postgres(?:ql)?:\/\/)([^/?]*@)?([^/?@]*)(\/[^/?]+)(\?.*)?$/i;
/** Each of these parameters of a URL names a file, which Node's TLS takes as this option. */
export const TLS_OPTIONS = { sslrootcert: 'ca', sslcert: 'cert', sslkey: 'key' };
const SSL_FILES = Object.keys(TLS_OPTIONS);
const SSL_MODES = ['disable', 'verify-full', 'verify-ca', 'require'];

export const POSTGRES_DIRECTIVES = {
  store: {
    values: {
      URLS: (text: string) => text.split(/,(?=postgres(?:ql)?:\/\/)/i).map(parsePostgresUrl),
    },
    options: { password_file: parsePath, password_env: (text: string) => text },
    repeats: true,
    about: 'Keeps the ledger in [PostgreSQL](postgresql.md) instead of SQLite.',
  },
  advertise_address: {
    ...single('HOST[:PORT]', parseHostAndPort),
    about: 'Where agents reach this master, when it shares a `store` with others.',
  },
};

/** A URL may name several hosts of one database. No message repeats it, as it may hold a password. */
function parsePostgresUrl(text: string): Pick<PostgresConfig, 'urls' | 'label'> {
  const [, scheme, login = '', hosts, name, query = ''] = URL_PARTS.exec(text) ?? [];
  const urls = hosts
    ?.split(',')
    .map((host) => `${scheme}${login}${host || 'localhost'}${name}${query}`);
  if (!urls?.every((url) => URL.canParse(url))) {
    throw new Failure('this is not the URL of a database; expected postgres://USER@HOST:PORT/NAME');
  }
  const mode = new URLSearchParams(query).get('sslmode');
  if (mode !== null && !SSL_MODES.includes(mode)) {
    throw new Failure(`sslmode must be one of ${SSL_MODES.join(', ')}`);
  }
  // Without the option, `pg` gives the modes meanings of its own, and warns that these will change.
  const asLibpq = (url: string): string => (mode === null ? url : `${url}&uselibpqcompat=true`);
  return { urls: urls.map(asLibpq), label: `postgres://${hosts}${name}` };
}

/** The result is undefined where the ledger is in SQLite. */
export function readStores(
  file: ConfigFile<typeof POSTGRES_DIRECTIVES>,
): PostgresConfig[] | undefined {
  const stores: PostgresConfig[] = [];
  for (const statement of file.all('store')) {
    const { password_file: passwordFile, password_env: passwordEnv } = statement.options;
    const fail = (message: string): void => file.errors.add(statement, message);
    if (passwordFile && passwordEnv) fail('give password_file= or password_env=, and not both');
    for (const { urls, label } of statement.values.URLS) {
      if (stores.some((store) => store.label === label)) fail(`${label} is named twice`);
      if (stores.length === MAX_STORES) fail(`a ledger has at most ${MAX_STORES} databases`);
      const resolved = urls.map((url) => withFilesAt(url, (path) => file.resolve(path)));
      stores.push({ urls: resolved, label, passwordFile: file.resolve(passwordFile), passwordEnv });
    }
  }
  return file.placeOf('store') && stores;
}

function withFilesAt(text: string, resolve: (path: string) => string): string {
  const url = new URL(text);
  for (const name of SSL_FILES) {
    const path = url.searchParams.get(name);
    if (path) url.searchParams.set(name, resolve(path));
  }
  return url.href;
}

/** A master reads these files in order to reach the database. */
export function filesOfStore({ urls, passwordFile }: PostgresConfig): string[] {
  const { searchParams } = new URL(urls[0]!);
  return [passwordFile, ...SSL_FILES.map((name) => searchParams.get(name))].flatMap(
    (path) => path ?? [],
  );
}
