import { Failure } from '../failure.js';
import { FLAG } from '../text/statement.js';
import { meansUnlimited, parseInteger, parseRealZone, parseSize } from '../text/values.js';
import { shown } from '../text/words.js';
import { ZONE_SCOPES, type Rate, type Zone, type ZoneScope } from '../zone.js';
import type { ConfigFile, Statement } from './directives.js';

const MAX_COUNT = 1_000_000_000;
const MAX_ADDRESSES = 100;
const NO_RATE: Rate = { down: null, up: null };

export const ZONE_DIRECTIVE = {
  values: { N: parseRealZone },
  options: {
    rate: parseRate,
    rate_after: parseRateAfter,
    user_rate: parseRate,
    total_rate: parseRate,
    requests: parseRequestRate,
    total_requests: parseRequestRate,
    burst: (text: string) => parseInteger(text, 'a burst', 0, MAX_COUNT),
    nodelay: FLAG,
    connections: parseConnections,
    total_connections: parseConnections,
    addresses: parseAddresses,
    scope: parseScope,
  },
  repeats: true,
  about:
    "Defines a [zone](#zones). The master's zones go to all agents. An agent's own zone N replaces the master's.",
};

type ZoneStatement = Statement<typeof ZONE_DIRECTIVE>;

export function readZones(file: ConfigFile<{ zone: typeof ZONE_DIRECTIVE }>): Zone[] {
  const { errors, warnings } = file;
  const lines = new Map<number, number>();
  return file.all('zone').map((statement) => {
    const { values, options } = statement;
    const earlier = lines.get(values.N);
    if (earlier) errors.add(statement, `zone ${values.N} is already defined at line ${earlier}`);
    else lines.set(values.N, statement.line);
    for (const warning of warningsAbout(options)) warnings.add(statement, warning);
    return {
      number: values.N,
      rate: options.rate ?? NO_RATE,
      rateAfterBytes: options.rate_after ?? 0,
      userRate: options.user_rate ?? NO_RATE,
      totalRate: options.total_rate ?? NO_RATE,
      requestsPerSecond: options.requests?.perSecond ?? null,
      totalRequestsPerSecond: options.total_requests?.perSecond ?? null,
      burst: options.burst ?? 0,
      nodelay: options.nodelay ?? false,
      connections: options.connections ?? null,
      totalConnections: options.total_connections ?? null,
      ...(options.addresses && { addresses: options.addresses }),
      ...(options.scope === 'fleet' && { scope: options.scope }),
    };
  });
}

function* warningsAbout(options: ZoneStatement['options']): Generator<string> {
  for (const name of ['requests', 'total_requests'] as const) {
    const rate = options[name];
    if (!rate || options.burst !== undefined) continue;
    const gapMs = 1000 / rate.perSecond;
    const [amount, unit] = gapMs < 1000 ? [gapMs, 'ms'] : [gapMs / 1000, 's'];
    const gap = `${Number(amount.toPrecision(3))} ${unit}`;
    yield (
      `${name}=${rate.count}r/${rate.period[0]} without a burst means one request every ${gap}, ` +
      `not ${rate.count} in any ${rate.period}: one that comes sooner is refused. ` +
      `Add burst=${Math.ceil(rate.count)} nodelay to let them come together, or burst=0 if this is meant`
    );
  }
  if (!options.requests && !options.total_requests && (options.burst || options.nodelay)) {
    yield 'burst and nodelay do nothing without requests= or total_requests=';
  }
  if (options.rate_after && !options.rate) yield 'rate_after does nothing without rate=';
  const { user_rate, total_rate, requests, total_requests, connections, total_connections } =
    options;
  const shared = [user_rate, total_rate, requests, total_requests, connections, total_connections];
  if (options.scope === 'fleet' && !shared.some(Boolean) && !options.addresses) {
    yield 'scope=fleet does nothing here, as no limit is shared: rate= holds for each transfer, and user_rate= for each user';
  }
}

function parseRate(text: string): Rate {
  const [down = '', up = '-', ...more] = text.split('/');
  if (more.length > 0 || /^s(ec)?$/i.test(up)) {
    throw new Failure(
      `${shown(text)} is not a rate; expected bytes a second as DOWN or DOWN/UP, such as 1m or 1m/256k`,
    );
  }
  return { down: parseSpeed(down), up: parseSpeed(up) };
}

function parseSpeed(text: string): number | null {
  const bytes = parseSize(text);
  if (bytes === 0)
    throw new Failure('at a rate of 0 no transfer would ever end; write - for no limit');
  return bytes === Infinity ? null : bytes;
}

function parseRateAfter(text: string): number {
  if (meansUnlimited(text))
    throw new Failure('rate_after needs a size; for no limit, leave out rate=');
  return parseSize(text);
}

function parseRequestRate(
  text: string,
): { count: number; period: string; perSecond: number } | null {
  if (meansUnlimited(text)) return null;
  const [, number, letter] = /^(\d+(?:\.\d{1,6})?)r\/([sm])$/i.exec(text) ?? [];
  const count = Number(number);
  if (!(count > 0 && count <= MAX_COUNT)) {
    throw new Failure(
      `${shown(text)} is not a request rate; expected a number above zero with r/s or r/m, such as 10r/s`,
    );
  }
  return letter?.toLowerCase() === 's'
    ? { count, period: 'second', perSecond: count }
    : { count, period: 'minute', perSecond: count / 60 };
}

function parseAddresses(text: string): number | null {
  return meansUnlimited(text)
    ? null
    : parseInteger(text, 'a number of addresses', 1, MAX_ADDRESSES);
}

function parseScope(text: string): ZoneScope {
  const scope = ZONE_SCOPES.find((name) => name === text.toLowerCase());
  if (!scope) throw new Failure(`${shown(text)} is not a scope; expected agent or fleet`);
  return scope;
}

function parseConnections(text: string): number | null {
  return meansUnlimited(text) ? null : parseInteger(text, 'a number of connections', 1, MAX_COUNT);
}
