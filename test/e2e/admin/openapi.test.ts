import { expect, test } from 'vitest';
import { ROUTES } from '../../../master/admin/routes.js';
import { cluster } from '../../support/cluster.js';
import { startServers } from '../../support/servers.js';
import { docsPage } from '../../support/tree.js';
import { until } from '../../support/wait.js';

interface Schema {
  $ref?: string;
  allOf?: Schema[];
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
  const { type, enum: choices, items, required = [], properties = {} } = flatten(node);
  if (type && ![type].flat().includes(typeOf(value))) return [`${path} is not ${type}`];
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
    Object.keys(spec.paths[path]).map((method) => {
      const { parameters = [], requestBody } = spec.paths[path][method];
      const fields = requestBody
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
  await (await fleet.agent(master)).use('ann', 2000);
  await (await fleet.agent(master, { name: 'gone' })).kill();
  await master.api('reset', { unit: '*', uid: 'bob', id: 'first' });
  await master.api('undo', { id: 'first' });
  await master.api('topup', { unit: '*', uid: 'ann', bytes: 1 });
  await until('a shadow hit', async () => (await master.api<{ items: [] }>('shadow')).items.length);
  await master.usedOnce(2000, 'ann');
  const queries: Record<string, string> = {
    '/api/user': '?uid=ann',
    '/api/unit': '?unit=*',
    '/api/search': '?q=an',
    '/api/explain': '?uid=eve&dst=a.example',
  };
  const bodies: Record<string, string> = {
    '/api/topup': '{"unit":"*","bytes":"1k"}',
    '/api/reset': '{"unit":"*"}',
    '/api/undo': '{"id":"first"}',
    '/api/retire': '{"name":"gone"}',
  };

  for (const { method, path } of ROUTES) {
    const { security, responses } = spec.paths[path][method.toLowerCase()];
    const send = (token: string) =>
      fetch(master.url + path + (queries[path] ?? ''), {
        method,
        body: bodies[path],
        headers: { authorization: `Bearer ${token}` },
      });
    expect((await send('wrong')).status, path).toBe(security ? 200 : 401);
    const response = await send(master.token);
    const type = response.headers.get('content-type')!.split(';')[0];
    expect([response.status, [type]], path).toEqual([200, Object.keys(responses[200].content)]);
    if (type !== JSON_TYPE) continue;
    const answer = await response.json();
    expect(answer.items, path).not.toEqual([]);
    expect(faults(answer, responses[200].content[type].schema, path)).toEqual([]);
  }
});
