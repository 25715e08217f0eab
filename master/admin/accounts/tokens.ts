import { ROLES } from '../../../shared/accounts/roles.js';
import { isoTime } from '../../../shared/calendar.js';
import { HttpError } from '../../../shared/net/http.js';
import { shown } from '../../../shared/text/words.js';
import { hashToken, newToken } from '../../token-file.js';
import { AUDITED, changeOnce, removalRoute, type ChangeResult } from '../changes/commit.js';
import { choice } from '../http/fields.js';
import { pageOf, type Page } from '../http/paging.js';
import { FILE_TOKEN, type Caller } from '../http/roles.js';
import { changeRoute, getRoute } from '../http/route.js';
import { parseLabel, readName } from './fields.js';

export const MAX_TOKENS = 1000;

const PATH = '/api/tokens/{name}';
const IN_THE_FILE = `the token "${FILE_TOKEN.name}" is the one in admin_token_file`;

export interface TokenAnswer extends Caller {
  readonly created_at: string;
}

export interface TokenResult extends Caller, ChangeResult {
  /** Only its hash is stored, so a repeated request gets null. */
  readonly token: string | null;
  readonly warnings: readonly string[];
}

const listRoute = getRoute(
  '/api/tokens',
  {},
  (_, { server }): Page<TokenAnswer> =>
    pageOf(
      server.ledger.accounts
        .tokens()
        .map(({ name, role, createdMs }) => ({ name, role, created_at: isoTime(createdMs) })),
    ),
  { role: 'admin' },
);

const addRoute = changeRoute(
  PATH,
  { role: choice(ROLES), ...AUDITED },
  async ({ role, id, actor, note }, context, call): Promise<TokenResult> => {
    const { ledger } = context.server;
    const name = readName(call.name, parseLabel);
    if (name === FILE_TOKEN.name)
      throw new HttpError(409, `name: ${IN_THE_FILE}; choose another name`);
    const token = newToken();
    const request = { action: 'token.add', id, actor, note, input: role };
    const { entry, repeated } = await changeOnce(context, call, request, () => {
      const tokens = ledger.accounts.tokens();
      if (tokens.some((one) => one.name === name)) {
        throw new HttpError(
          409,
          `name: there is a token ${shown(name)} already; to replace it, remove it first`,
        );
      }
      if (tokens.length >= MAX_TOKENS)
        throw new HttpError(409, `there are ${MAX_TOKENS} tokens already; remove one first`);
      const values = {
        hash: hashToken(token),
        role,
        createdMs: Math.floor(ledger.nowMs()),
        removed: false,
      };
      return {
        subject: name,
        detail: `role ${role}`,
        changes: [{ kind: 'token', key: name, values }],
      };
    });
    const warnings = repeated
      ? ['The token was shown only the first time. If it is lost, remove it and add it again.']
      : [];
    return { name, role, token: repeated ? null : token, entry, repeated, warnings };
  },
  { method: 'PUT' },
);

const removeRoute = removalRoute(PATH, 'token', (name, { server }) => {
  if (name === FILE_TOKEN.name) {
    throw new HttpError(
      409,
      `${IN_THE_FILE}; to replace it, delete that file and restart the server`,
    );
  }
  if (!server.ledger.accounts.tokens().some((one) => one.name === name)) {
    throw new HttpError(404, `there is no token ${shown(name)}`);
  }
});

export const TOKEN_ROUTES = [listRoute, addRoute, removeRoute];
