import * as v from 'valibot';

// What GOST's HTTP plugins send. Fields come and go between its versions, so others are ignored.

const Text = v.nullish(v.string(), '');
const Service = v.pipe(v.string(), v.nonEmpty('is empty'));
const Count = v.optional(v.pipe(v.number(), v.safeInteger(), v.minValue(0)), 0);

/** `client` is the client's address and port. */
export const Login = v.object({ username: Text, password: Text, client: Text });

/** `client` is the id that the auther gave. */
export const Destination = v.object({
  service: Service,
  client: Text,
  addr: Text,
  host: Text,
  path: Text,
});

export const LimitQuestion = v.object({ service: Text, scope: Text, client: Text });

/** The events are read one by one: GOST sends a refused batch for ever, and nothing after it. */
export const Batch = v.object({ events: v.nullish(v.array(v.unknown()), []) });

export const Event = v.object({
  kind: v.string(),
  service: Service,
  client: Text,
  stats: v.nullish(v.object({ totalConns: Count, inputBytes: Count, outputBytes: Count })),
  status: v.nullish(v.object({ state: Text })),
});

export type Login = v.InferOutput<typeof Login>;
export type Destination = v.InferOutput<typeof Destination>;
export type LimitQuestion = v.InferOutput<typeof LimitQuestion>;
export type Event = v.InferOutput<typeof Event>;
