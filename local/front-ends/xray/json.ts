import { getNodeValue, parseTree, type ParseError, printParseErrorCode } from 'jsonc-parser';
import * as v from 'valibot';
import { Failure } from '../../../shared/failure.js';

/** The programs read keys in any case, so the schemas here see them in lower case. */
function section<Entries extends v.ObjectEntries>(
  entries: Entries,
): v.GenericSchema<unknown, v.InferOutput<v.ObjectSchema<Entries, undefined>>> {
  const withLowerKeys = (value: unknown): unknown =>
    typeof value === 'object' && !Array.isArray(value)
      ? Object.fromEntries(
          Object.entries(value ?? {}).map(([key, one]) => [key.toLowerCase(), one]),
        )
      : value;
  return v.pipe(v.optional(v.unknown(), null), v.transform(withLowerKeys), v.object(entries));
}

function list<Item>(item: v.GenericSchema<unknown, Item>): v.GenericSchema<unknown, Item[]> {
  return v.nullish(v.array(item), []);
}

const text = v.nullish(v.string(), '');
const number = v.nullish(v.number(), 0);
const flag = v.nullish(v.boolean(), false);
/** Ports and tags may be one value, a list, or a text with commas. */
const words = v.pipe(
  v.nullish(v.union([v.string(), v.number(), v.array(v.union([v.string(), v.number()]))]), []),
  v.transform((value) => (Array.isArray(value) ? value.map(String) : String(value).split(','))),
);

const USER = {
  email: text,
  level: number,
  id: text,
  password: text,
  auth: text,
  method: text,
  flow: text,
  alterid: number,
};
const users = v.nullish(v.array(section(USER)));

const INBOUND = section({
  tag: text,
  protocol: text,
  listen: text,
  port: words,
  settings: section({ ...USER, clients: users, users }),
});

const DOCUMENT = section({
  log: section({ access: text, loglevel: text, maskaddress: text }),
  api: section({ tag: text, listen: text, services: list(v.string()) }),
  stats: v.nullish(v.unknown()),
  policy: section({
    levels: v.nullish(
      v.record(v.string(), section({ statsuseruplink: flag, statsuserdownlink: flag })),
      {},
    ),
  }),
  inbounds: list(INBOUND),
  outbounds: list(section({ tag: text, protocol: text })),
  routing: section({
    rules: list(section({ inboundtag: words, outboundtag: text, port: words, ip: words })),
  }),
});

/** This is the part of an Xray or V2Ray config that Weir reads. Absent values are empty. */
export type XrayDocument = v.InferOutput<typeof DOCUMENT>;
export type InboundJson = v.InferOutput<typeof INBOUND>;

/** The programs take `#` for a comment too. Strings and other comments are matched to skip them. */
export function withSlashComments(source: string): string {
  const token = /"[^"\\\n]*(?:\\.[^"\\\n]*)*"|\/\/.*|\/\*[^]*?\*\/|#.*/g;
  return source.replace(token, (match) => (match.startsWith('#') ? `//${match.slice(1)}` : match));
}

/** An error names a place and never a value, because the file holds the users' secrets. */
export function parseDocument(source: string, file: string): XrayDocument {
  const json = withSlashComments(source);
  const errors: ParseError[] = [];
  const tree = parseTree(json, errors);
  const [error] = errors;
  if (error) {
    const lines = json.slice(0, error.offset).split('\n');
    const cause = printParseErrorCode(error.error).replace(/\B[A-Z]/g, ' $&');
    const place = `${file}:${lines.length}:${lines.at(-1)!.length + 1}`;
    throw new Failure(`${place}: this is not valid JSON (${cause.toLowerCase()})`);
  }
  if (tree?.type !== 'object') throw new Failure(`${file}: expected a JSON object`);
  const root = getNodeValue(tree) as object;
  if ('services' in root || 'router' in root) {
    throw new Failure(`${file}: this is V2Ray's jsonv5 format; Weir reads only its usual JSON`);
  }
  const parsed = v.safeParse(DOCUMENT, root);
  if (parsed.success) return parsed.output;
  const [issue] = parsed.issues;
  throw new Failure(`${file}: ${v.getDotPath(issue)} should be of the type ${issue.expected}`);
}
