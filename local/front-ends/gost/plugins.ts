import { hash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import * as v from 'valibot';
import { KIB, MIB } from '../../../shared/bytes.js';
import type { GostConfig } from '../../../shared/config/types.js';
import { loadSecret } from '../../../shared/link/credentials.js';
import { HttpError, readJson, sendJson } from '../../../shared/net/http.js';
import type { FrontEnd, WatchedContext } from '../front-end.js';
import type { ApiRoute } from '../http/api-route.js';
import { queryValue } from '../http/identity.js';
import { openUsers, type Users, type LoginResult } from '../users/users.js';
import { BypassRequest, isBlocked, LimiterRequest, speedsOf, Text } from './decisions.js';
import { observe } from './observer.js';

const MAX_REQUEST_BYTES = 64 * KIB;
/** This has room for about 150,000 users of one service who are active in one period. */
const MAX_BATCH_BYTES = 32 * MIB;

/** `client` is the client's address and port. */
const Login = v.object({ username: Text, password: Text, client: Text });
/** The events are read one by one: GOST sends a refused batch for ever, and nothing after it. */
const Batch = v.object({ events: v.nullish(v.array(v.unknown()), []) });

export async function startGost(
  { usersFile, secretFile }: GostConfig,
  context: WatchedContext,
): Promise<FrontEnd & { routes: ApiRoute[] }> {
  const { gate, watch } = context;
  const secret = secretFile && digestOf(loadSecret(secretFile, 'gost_secret_file'));
  const users = usersFile ? await openUsers(usersFile, 'gost', context) : undefined;

  const plugin = <Schema extends v.GenericSchema>(
    name: string,
    schema: Schema,
    answer: (message: v.InferOutput<Schema>, url: string) => Promise<object>,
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
      sendJson(response, 200, await answer(result.output, request.url ?? ''));
    },
  });

  const bypass = async (asked: BypassRequest): Promise<object> => {
    const blocked = await isBlocked(gate, asked);
    if (!blocked) watch.counts.gost.admitted++;
    return { ok: blocked };
  };
  const count = async ({ events }: { events: unknown[] }, url: string): Promise<object> => {
    await observe(context, queryValue(url, 'instance') ?? '', events);
    return { ok: true };
  };
  return {
    routes: [
      plugin('auther', Login, (login) => logIn(users, login)),
      plugin('bypass', BypassRequest, bypass),
      plugin('limiter', LimiterRequest, (asked) => speedsOf(gate, asked)),
      plugin('observer', Batch, count, MAX_BATCH_BYTES),
    ],
    close: async () => users?.close(),
  };
}

/** A user without quota still logs in, or the client would ask again. The bypass refuses them. */
async function logIn(
  users: Users | undefined,
  { username: name, password, client }: v.InferOutput<typeof Login>,
): Promise<object> {
  if (!users) throw new HttpError(501, "the agent's config has no gost_users");
  const address = client.replace(/^\[(.*)\]:\d+$|^([^:]*):\d+$/, '$1$2');
  const result = await new Promise<LoginResult>((done) =>
    users.verify({ name, password }, address, done),
  );
  return result.ok ? { ok: true, id: result.name } : { ok: false };
}

/** Older versions of GOST send no token, so the secret may be in the URL. */
function hasSecret({ url = '', headers }: IncomingMessage, secret: Buffer): boolean {
  const bearer = /^bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
  return [bearer, queryValue(url, 'secret')].some(
    (given) => given !== undefined && timingSafeEqual(digestOf(given), secret),
  );
}

function digestOf(text: string | Buffer): Buffer {
  return hash('sha256', text, 'buffer');
}
