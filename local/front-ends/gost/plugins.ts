import { timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import * as v from 'valibot';
import { digestOfSecret } from '../../../shared/accounts/passwords.js';
import { KIB, MIB } from '../../../shared/bytes.js';
import type { GostConfig } from '../../../shared/config/types.js';
import { loadSecret } from '../../../shared/link/credentials.js';
import { HttpError, readJson, sendJson } from '../../../shared/net/http.js';
import type { FrontEnd, WatchedContext } from '../front-end.js';
import type { ApiRoute } from '../http/api-route.js';
import { queryValue } from '../http/identity.js';
import { openAccountLogins } from '../users/account-logins.js';
import { openUsers, type Users, type LoginResult } from '../users/users.js';
import { BypassRequest, isBlocked, LimiterRequest, speedsOf, Text } from './decisions.js';
import { HopRequest, nodeFor } from './hop.js';
import { observe } from './observer.js';

const MAX_REQUEST_BYTES = 64 * KIB;
/** This has room for about 150,000 users of one service who are active in one period. */
const MAX_BATCH_BYTES = 32 * MIB;

/** `client` is the client's address and port. */
const Login = v.object({ username: Text, password: Text, client: Text });
type Login = v.InferOutput<typeof Login>;
/** The events are read one by one: GOST sends a refused batch for ever, and nothing after it. */
const Batch = v.object({ events: v.nullish(v.array(v.unknown()), []) });

export async function startGost(
  { usersFile, auth, secretFile }: GostConfig,
  context: WatchedContext,
): Promise<FrontEnd & { routes: ApiRoute[] }> {
  const { gate, watch, liveCut } = context;
  const secret = secretFile && digestOfSecret(loadSecret(secretFile, 'gost_secret_file'));
  const listed = usersFile ? await openUsers(usersFile, 'gost', context) : undefined;
  if (listed) liveCut?.revokeIf('GOST', ({ uid }) => !listed.has(uid));
  const users = auth ? openAccountLogins('gost', context) : listed;

  const plugin = <Schema extends v.GenericSchema>(
    name: string,
    schema: Schema,
    answer: (message: v.InferOutput<Schema>, request: IncomingMessage) => Promise<object>,
    limitBytes = MAX_REQUEST_BYTES,
  ): ApiRoute => ({
    method: 'POST',
    path: `/gost/${name}`,
    async handle(request, response) {
      if (secret && !hasSecret(request, secret)) {
        throw new HttpError(401, 'give the secret of gost_secret_file, as a token or as ?secret=');
      }
      const result = v.safeParse(schema, await readJson(request, limitBytes));
      if (!result.success) {
        const subject = v.getDotPath(result.issues[0]) ?? 'the body';
        throw new HttpError(400, `${subject} is missing, or is not as GOST's ${name} sends it`);
      }
      sendJson(response, 200, await answer(result.output, request));
    },
  });

  const bypass = async (asked: BypassRequest): Promise<object> => {
    const blocked = await isBlocked(gate, asked, !liveCut);
    if (!blocked) watch.counts.gost.admitted++;
    if (!users)
      liveCut?.cannotSee('GOST', 'login', 'only a login tells their port. Add gost_users');
    return { ok: blocked };
  };
  const count = async (
    { events }: { events: unknown[] },
    { url = '' }: IncomingMessage,
  ): Promise<object> => {
    await observe(context, queryValue(url, 'instance') ?? '', events);
    return { ok: true };
  };
  const auther = async (login: Login, request: IncomingMessage): Promise<object> => {
    const uid = await logIn(users, login);
    if (uid === undefined) return { ok: false };
    const { url = '', socket: asker } = request;
    // GOST tells the client's end. The printed config adds the listener, and the service's name.
    const [listener, dst = ''] = [queryValue(url, 'listener'), queryValue(url, 'service')];
    const ends = listener && [login.client, listener].flatMap(hostAndPort).join(',');
    const [address] = hostAndPort(login.client);
    liveCut?.watchLogin({ proxy: 'GOST', ends, asker }, { uid, dst, address });
    return { ok: true, id: uid };
  };
  return {
    routes: [
      plugin('auther', Login, auther),
      plugin('bypass', BypassRequest, bypass),
      plugin('hop', HopRequest, async (asked, { url = '' }) => nodeFor(asked, url)),
      plugin('limiter', LimiterRequest, (asked) => speedsOf(gate, asked)),
      plugin('observer', Batch, count, MAX_BATCH_BYTES),
    ],
    close: async () => users?.close(),
  };
}

/** A user without quota still logs in, or the client would ask again. The bypass refuses them. */
async function logIn(
  users: Users | undefined,
  { username: name, password, client }: Login,
): Promise<string | undefined> {
  if (!users) throw new HttpError(501, "the agent's config has no gost_users or gost_auth");
  const [address] = hostAndPort(client);
  const result = await new Promise<LoginResult>((done) =>
    users.verify({ name, password }, address, done),
  );
  return result.ok ? result.name : undefined;
}

function hostAndPort(text: string): [host: string, port: string] {
  const [, ipv6, host, port = ''] = /^(?:\[(.*)\]|([^:]*)):(\d+)$/.exec(text) ?? [];
  return [ipv6 ?? host ?? text, port];
}

/** Older versions of GOST send no token, so the secret may be in the URL. */
function hasSecret({ url = '', headers }: IncomingMessage, secret: Buffer): boolean {
  const bearer = /^bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
  return [bearer, queryValue(url, 'secret')].some(
    (given) => given !== undefined && timingSafeEqual(digestOfSecret(given), secret),
  );
}
