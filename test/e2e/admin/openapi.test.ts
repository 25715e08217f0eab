import { expect, test } from 'vitest';
import { ROUTES } from '../../../master/admin/routes.js';
import { ROLES } from '../../../shared/accounts/roles.js';
import { cluster } from '../../support/cluster.js';
import { startServers } from '../../support/servers.js';
import { docsPage } from '../../support/tree.js';
import { until } from '../../support/wait.js';

interface Schema {
  $ref?: string;
  allOf?: Schema[];
  oneOf?: Schema[];
  type?: string | string[];
  enum?: unknown[];
  items?: Schema;
  required?: string[];
  properties?: Record<string, Schema>;
}

const spec = JSON.parse(docsPage('openapi.json'));

function resolve<Node extends { $ref?: string }>(node: Node): Node {
  const keys = node.$ref?.split('/').slice(1);
  return keys ? keys.reduce((parent, key) => parent[key], spec) : node;
}

function flatten(node: Schema): Schema {
  const parts = resolve(node).allOf?.map(flatten);
  if (!parts) return resolve(node);
  const properties = Object.assign({}, ...parts.map((part) => part.properties));
  return { type: 'object', properties, required: parts.flatMap((part) => part.required ?? []) };
}

function typeOf(value: unknown) {
  if (value === null) return 'null';
  if (Array.isArray(value)) return 'array';
  return Number.isInteger(value) ? 'integer' : typeof value;
}

/** Stricter than JSON Schema: a field that the file does not describe is a fault too. */
function faults(value: unknown, node: Schema | undefined, path: string): string[] {
  if (!node) return [`${path} is not described`];
  const ways = resolve(node).oneOf?.map((way) => faults(value, way, path));
  if (ways) return ways.find(({ length }) => length === 0) ?? ways[0];
  const { type, enum: choices, items, required = [], properties = {} } = flatten(node);
  if (
    type &&
    ![type]
      .flat()
      .some((one) => one === typeOf(value) || (one === 'number' && typeof value === one))
  )
    return [`${path} is not ${type}`];
  if (choices && !choices.includes(value)) return [`${path} is not one of ${choices}`];
  if (Array.isArray(value)) return value.flatMap((item) => faults(item, items, `${path}[]`));
  if (typeOf(value) !== 'object') return [];
  const fields = Object.entries(value as object);
  return [
    ...required.filter((key) => !(key in (value as object))).map((key) => `${path} lacks ${key}`),
    ...fields.flatMap(([key, field]) => faults(field, properties[key], `${path}.${key}`)),
  ];
}

const JSON_TYPE = 'application/json';

test('the file has each route, with the fields that it takes, and no other', () => {
  const described = Object.keys(spec.paths).flatMap((path) =>
    Object.keys(spec.paths[path])
      .filter((key) => key !== 'parameters')
      .map((method) => {
        const { parameters = [], requestBody } = spec.paths[path][method];
        const fields = requestBody?.content[JSON_TYPE]
          ? Object.keys(flatten(requestBody.content[JSON_TYPE].schema).properties!)
          : parameters.map((one: Schema & { name: string }) => resolve(one).name);
        return `${method.toUpperCase()} ${path} ${fields.sort()}`;
      }),
  );
  const served = ROUTES.map(
    ({ method, path, fields = {} }) => `${method} ${path} ${Object.keys(fields).sort()}`,
  );
  expect(described.sort()).toEqual(served.sort());
});

test('each route guards itself and answers as the file says', async () => {
  const fleet = cluster();
  const rules = '* * CHECK 0 1h 1k - -\n* * HOSTING 0 1k - - shadow=on\neve * DENY';
  const [master] = await startServers(fleet, { rules, count: 2 });
  await master.send('PUT', 'plans/ann', { total: '1g' });
  await master.send('PUT', 'accounts/ann', { plan: 'ann', expires_at: '1d' });
  await master.api('accounts/ann/renew', {});
  await master.send('PUT', 'accounts/left', {});
  await master.send('DELETE', 'accounts/left');
  const tokens: Record<string, string> = { admin: master.token };
  for (const role of ['read', 'support']) {
    tokens[role] = (await master.send('PUT', `tokens/${role}`, { role })).token;
  }
  await (await fleet.agent(master)).use('ann', 2000);
  await (await fleet.agent(master, { name: 'gone' })).kill();
  await master.api('reset', { unit: '*', uid: 'bob', id: 'first' });
  await master.api('undo', { id: 'first' });
  await master.api('topup', { unit: '*', uid: 'ann', bytes: 1, id: 'paid' });
  await until('a shadow hit', async () => (await master.api<{ items: [] }>('shadow')).items.length);
  await master.usedOnce(2000, 'ann');
  const queries: Record<string, string> = {
    '/api/user': '?uid=ann',
    '/api/invoice': '?month=2026-06',
    '/api/invoice.csv': '?month=2026-06',
    '/api/addresses': '?uid=ann',
    '/api/unit': '?unit=*',
    '/api/search': '?q=an',
    '/api/explain': '?uid=eve&dst=a.example',
  };
  const bodies: Record<string, string> = {
    '/api/topup': '{"unit":"*","bytes":"1k"}',
    '/api/reset': '{"unit":"*"}',
    '/api/undo': '{"id":"paid"}',
    '/api/retire': '{"name":"gone"}',
    '/api/plans/{name}': '{"total":"1g","length":"30d"}',
    '/api/accounts/{name}': '{"day":"1g","generate_password":true}',
    '/api/accounts/{name}/renew': '{}',
    '/api/accounts/{name}/topup': '{"bytes":"1g"}',
    '/api/accounts/{name}/rename': '{"name":"old"}',
    '/api/tokens/{name}': '{"role":"read"}',
  };

  for (const { method, path } of ROUTES) {
    const { security, responses, 'x-role': role = 'read' } = spec.paths[path][method.toLowerCase()];
    // Routes that read are given ann. The others make "new", and remove it, or what it was renamed to.
    const name =
      method === 'GET' ? 'ann' : method === 'DELETE' && path.includes('accounts') ? 'old' : 'new';
    const body =
      method === 'PATCH' && path.includes('accounts') ? '{"suspended":true}' : bodies[path];
    const send = (token: string) =>
      fetch(master.url + path.replace('{name}', name) + (queries[path] ?? ''), {
        method,
        body: method === 'GET' || method === 'DELETE' ? undefined : body,
        headers: { authorization: `Bearer ${token}` },
      });
    expect((await send('wrong')).status, path).toBe(security ? 200 : 401);
    for (const lower of ROLES.slice(0, ROLES.indexOf(role))) {
      expect((await send(tokens[lower])).status, `${lower} ${method} ${path}`).toBe(403);
    }
    const response = await send(tokens[role]);
    const type = response.headers.get('content-type')!.split(';')[0];
    expect([response.status, [type]], path).toEqual([200, Object.keys(responses[200].content)]);
    if (type !== JSON_TYPE) continue;
    const answer = await response.json();
    expect(answer.items, path).not.toEqual([]);
    expect(faults(answer, responses[200].content[type].schema, path)).toEqual([]);
  }
});
