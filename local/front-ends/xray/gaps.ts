import type { Endpoint } from '../../../shared/config/types.js';
import { formatSocketAddress, isLocalOnly } from '../../../shared/net/address.js';
import { counted, shown } from '../../../shared/text/words.js';
import type { InboundJson, XrayDocument } from './json.js';
import {
  apiAddressOf,
  apiInboundOf,
  loginsOf,
  portRangesOf,
  type XraySettings,
} from './settings.js';

export const USUAL_API: Endpoint = { host: '127.0.0.1', port: 10_085 };
export const USUAL_LOG = '/var/log/xray/access.log';

const SERVICES = ['StatsService', 'HandlerService'];
const API_INBOUND = 'weir-api';
const BLACKHOLE = 'weir-block';

export interface Addition {
  readonly path: readonly (string | number)[];
  readonly value: unknown;
  /** With an index, the value is a new item of the list at the path. -1 stands for its end. */
  readonly index?: number;
}

/** A gap is something that Weir needs and the program's config lacks. */
export interface Gap {
  /** An error leaves users uncounted or unlimited, and a running agent warns of it. */
  readonly severity: 'error' | 'warning';
  readonly sentence: string;
  /** These are empty where only the operator knows what to add. */
  readonly additions: readonly Addition[];
}

export interface GapOptions {
  readonly liveCut: boolean;
  /** These are used only in additions: a new API and log, and more ports to keep clients from. */
  readonly api?: Endpoint;
  readonly log?: string;
  readonly privatePorts?: readonly number[];
}

export function gapsOf(settings: XraySettings, options: GapOptions): Gap[] {
  return [
    ...apiGaps(settings, options),
    ...exposureGaps(settings.document, options),
    ...statsGaps(settings.document),
    ...inboundGaps(settings.document, options),
    ...(options.liveCut ? logGaps(settings, options) : []),
  ];
}

function error(sentence: string, ...additions: Addition[]): Gap {
  return { severity: 'error', sentence, additions };
}

function warning(sentence: string, ...additions: Addition[]): Gap {
  return { severity: 'warning', sentence, additions };
}

function* apiGaps({ document, api: known }: XraySettings, options: GapOptions): Generator<Gap> {
  const { api = USUAL_API } = options;
  const tag = document.api.tag || 'api';
  if (!document.api.tag) yield error('"api" has no "tag"', { path: ['api', 'tag'], value: tag });
  for (const value of SERVICES) {
    if (document.api.services.some((one) => one.toLowerCase() === value.toLowerCase())) continue;
    yield error(`"api" lacks the service ${value}`, {
      path: ['api', 'services'],
      index: -1,
      value,
    });
  }
  if (document.api.listen || apiInboundOf(document)) {
    if (!known) yield error("the API's address is neither host:port nor the path of a socket");
    return;
  }
  const inbound = {
    tag: API_INBOUND,
    listen: api.host,
    port: api.port,
    protocol: 'dokodemo-door',
    settings: { address: api.host },
  };
  const rule = { type: 'field', inboundTag: [API_INBOUND], outboundTag: tag };
  const hasInbound = document.inbounds.some((one) => one.tag === API_INBOUND);
  yield error(
    'no routing rule leads from an inbound to the API',
    ...(hasInbound ? [] : [{ path: ['inbounds'], index: -1, value: inbound }]),
    { path: ['routing', 'rules'], index: 0, value: rule },
  );
}

/** The API has no password, so whoever reaches it can add users and clear their counters. */
function* exposureGaps(document: XrayDocument, options: GapOptions): Generator<Gap> {
  const { routing, outbounds } = document;
  const api = apiAddressOf(document) ?? options.api ?? USUAL_API;
  if (!isLocalOnly(api)) {
    yield warning(`the API has no password, and listens on ${formatSocketAddress(api)}`);
  }
  if ('path' in api || outbounds.length === 0) return;
  const holes = outbounds.filter((one) => one.protocol === 'blackhole' && one.tag);
  const blocked = routing.rules
    .filter((rule) => holes.some(({ tag }) => tag === rule.outboundtag))
    .flatMap((rule) => portRangesOf(rule.port));
  if (blocked.some(({ first, last }) => first <= api.port && api.port <= last)) return;
  const port = [api.port, ...(options.privatePorts ?? [])].join(',');
  const rule = { type: 'field', port, outboundTag: holes[0]?.tag ?? BLACKHOLE };
  const hole = { tag: BLACKHOLE, protocol: 'blackhole' };
  // The new rule follows the API's own, which is added at the top where there is none.
  const apiRuleAt = routing.rules.findIndex((one) => one.outboundtag === document.api.tag);
  const index = document.api.listen ? 0 : apiInboundOf(document) ? apiRuleAt + 1 : 1;
  yield warning(
    `no routing rule blocks port ${api.port}, so clients may reach the API through the proxy`,
    ...(holes.length > 0 ? [] : [{ path: ['outbounds'], index: -1, value: hole }]),
    { path: ['routing', 'rules'], index, value: rule },
  );
}

function* statsGaps({ stats, policy, inbounds }: XrayDocument): Generator<Gap> {
  if (!stats) yield error('there is no "stats" object', { path: ['stats'], value: {} });
  const levels = new Set(inbounds.flatMap((one) => loginsOf(one) ?? []).map(({ level }) => level));
  for (const level of levels.size > 0 ? levels : [0]) {
    const { statsuseruplink, statsuserdownlink } = policy.levels[level] ?? {};
    if (statsuseruplink && statsuserdownlink) continue;
    yield error(
      `"policy" does not turn on statsUserUplink and statsUserDownlink for level ${level}`,
      ...['statsUserUplink', 'statsUserDownlink'].map((key) => ({
        path: ['policy', 'levels', String(level), key],
        value: true,
      })),
    );
  }
}

function* inboundGaps(document: XrayDocument, { liveCut }: GapOptions): Generator<Gap> {
  const ofApi = apiInboundOf(document);
  for (const [index, inbound] of document.inbounds.entries()) {
    if (inbound === ofApi || inbound.tag === API_INBOUND) continue;
    const name = nameOf(inbound, index);
    const logins = loginsOf(inbound);
    if (!logins) {
      yield warning(`${name} speaks ${shown(inbound.protocol)}, whose users cannot be taken out`);
      continue;
    }
    if (!inbound.tag) {
      const addition = { path: ['inbounds', index, 'tag'], value: `weir-inbound-${index}` };
      yield error(`${name} has no "tag", so its users cannot be taken out`, addition);
    }
    const nameless = logins.filter(({ email }) => !email).length;
    if (nameless > 0) {
      yield error(`${name} has ${counted(nameless, 'user')} with no "email" to count under`);
    }
    if (!liveCut && logins.some(({ flow }) => flow.includes('vision'))) {
      yield warning(
        `${name} uses the Vision flow, whose downloads count only when they end, unless live_cut is on or Xray ` +
          'runs with XRAY_BUF_SPLICE=disable in its environment',
      );
    }
    const { clients, users, password } = inbound.settings;
    if (password && !clients && !users) {
      yield warning(`${name} has no list of "clients", so its user may be impossible to take out`);
    }
  }
}

function nameOf({ tag }: InboundJson, index: number): string {
  return tag ? `the inbound ${shown(tag)}` : `inbounds[${index}]`;
}

function* logGaps({ document, accessLog }: XraySettings, options: GapOptions): Generator<Gap> {
  const { access, loglevel, maskaddress } = document.log;
  const need = 'live_cut needs the access log, but';
  if (!accessLog || !access || access === 'none') {
    const addition = { path: ['log', 'access'], value: options.log ?? accessLog ?? USUAL_LOG };
    yield error(`${need} "log.access" is not the whole path of a file`, addition);
  }
  if (loglevel.toLowerCase() === 'none') {
    const addition = { path: ['log', 'loglevel'], value: 'error' };
    yield error(`${need} "log.loglevel" is "none", which turns it off`, addition);
  }
  if (maskaddress) {
    const addition = { path: ['log', 'maskAddress'], value: '' };
    yield error(`${need} "log.maskAddress" hides the clients' addresses in it`, addition);
  }
}
