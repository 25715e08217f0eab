import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MAX_PAGE_ROWS, MAX_TERMINAL_ROWS } from '../../../cli/replay/output/sections.js';
import { MAX_STREAMS } from '../../../cli/replay/replay.js';
import { MAX_RECORDS_IN_MEMORY } from '../../../cli/replay/time-order.js';
import { MAX_CONNECTIONS } from '../../../cli/replay/capture/flow-table.js';
import { MAX_SPOOL_BYTES } from '../../../local/spool/spool.js';
import { MAX_USAGE_BODY_BYTES } from '../../../local/api/usage.js';
import { MAX_LINE_BYTES } from '../../../local/front-ends/access-log/log-file.js';
import { MAX_ROUTES_TRIED } from '../../../local/front-ends/forward-proxy/chain.js';
import { MAX_PORTS_TRIED } from '../../../local/front-ends/forward-proxy/udp-association.js';
import { MAX_DROPPED_BYTES } from '../../../local/front-ends/http/message-parser.js';
import { MAX_OPEN_REQUESTS } from '../../../local/front-ends/live-cut/connection-table.js';
import { MAX_QUEUE_BYTES, MAX_QUEUED_BYTES } from '../../../local/front-ends/udp/datagram-queue.js';
import { MAX_LOOKUPS } from '../../../local/front-ends/udp/session-table.js';
import { MAX_DATAGRAM_BYTES } from '../../../local/front-ends/udp/sockets.js';
import { MAX_BACKLOG_BYTES } from '../../../local/front-ends/xray/access-log.js';
import { MAX_REPLY_BYTES } from '../../../local/front-ends/xray/api.js';
import { MAX_PORTS_A_LINE } from '../../../local/front-ends/xray/connections.js';
import { MAX_SWEPT_AT_ONCE } from '../../../local/front-ends/xray/enforcer.js';
import { MAX_LABEL_LENGTH } from '../../../master/admin/accounts/fields.js';
import { MAX_PLANS } from '../../../master/admin/accounts/plans.js';
import { MAX_WAITING_TERMS } from '../../../master/admin/accounts/sales.js';
import { MAX_TOKENS } from '../../../master/admin/accounts/tokens.js';
import { MAX_AGENTS, MAX_HOLDINGS_AN_AGENT } from '../../../master/grants/holders.js';
import { MAX_ADDRESS_LISTS_A_SECOND } from '../../../master/portal/server.js';
import { MAX_PATTERN_LENGTH } from '../../../rules/dst.js';
import { MAX_RULES } from '../../../rules/parse.js';
import { formatBytes } from '../../../shared/bytes.js';
import { MAX_HOPS } from '../../../shared/config/via.js';
import { MAX_FRAME_BYTES, MAX_UNSENT_BYTES } from '../../../shared/link/connection.js';
import { MAX_ADDRESSES } from '../../../shared/net/connect.js';
import { MAX_WORKERS } from '../../../shared/config/workers.js';
import { MAX_HOLDINGS } from '../../../shared/shares/coordinator.js';
import { MAX_TEXT_FILE_BYTES } from '../../../shared/text/read.js';
import { MAX_TOKEN_LENGTH } from '../../../shared/text/tokenizer.js';
import { MAX_UID_LENGTH } from '../../../shared/uid.js';
import { ROOT } from '../../support/tree.js';
import { proseOf } from './markdown.js';

// Each line has what is limited, and then the limit. One page is a list, and the other a table.
const lines = [
  ...proseOf(join(ROOT, 'docs/limits.md')).matchAll(/^- (.+?): (.*)/gm),
  ...proseOf(join(ROOT, 'docs/contributing/limits.md')).matchAll(/^\|[^|]*\| (.+?) +\| (.*)/gm),
];

test.each([
  ['A UID', MAX_UID_LENGTH],
  ['A DST pattern', MAX_PATTERN_LENGTH],
  ['A config, rules', formatBytes(MAX_TEXT_FILE_BYTES)],
  ['A word', MAX_TOKEN_LENGTH],
  ['Rules in a file', MAX_RULES],
  ['A frame', formatBytes(MAX_FRAME_BYTES)],
  ['Bytes that a peer has not read', formatBytes(MAX_UNSENT_BYTES)],
  ['Agents', MAX_AGENTS],
  ['Plans, and tokens', MAX_PLANS],
  ['Plans, and tokens', MAX_TOKENS],
  ['The name of a plan', MAX_LABEL_LENGTH],
  ['Lists of addresses', MAX_ADDRESS_LISTS_A_SECOND],
  ['Renewals that wait', MAX_WAITING_TERMS],
  ['Grants that one agent holds', MAX_HOLDINGS_AN_AGENT],
  ['The spool', formatBytes(MAX_SPOOL_BYTES)],
  ['A body of `POST /usage`', formatBytes(MAX_USAGE_BODY_BYTES)],
  ['A line of an `access_log`', formatBytes(MAX_LINE_BYTES)],
  ["A reply of Xray's API", formatBytes(MAX_REPLY_BYTES)],
  ['Unread lines of Xray', formatBytes(MAX_BACKLOG_BYTES)],
  ['Idle Xray users', MAX_SWEPT_AT_ONCE],
  ['Ports tried for a line', MAX_PORTS_A_LINE],
  ['Open requests that', MAX_OPEN_REQUESTS],
  ['Interim responses', formatBytes(MAX_DROPPED_BYTES)],
  ['Processes that share', MAX_WORKERS],
  ['Addresses tried', MAX_ADDRESSES],
  ['Shares of fleet zones', MAX_HOLDINGS],
  ['A line of a replayed log', formatBytes(MAX_LINE_BYTES)],
  ['Lines sorted in memory', MAX_RECORDS_IN_MEMORY],
  ['Pairs of a user and a unit', MAX_STREAMS],
  ['Rows of a table on the terminal', MAX_TERMINAL_ROWS],
  ['Rows of a table in the page', MAX_PAGE_ROWS],
  ['Hops in', MAX_HOPS],
  ['Routes through', MAX_ROUTES_TRIED],
  ['A datagram', MAX_DATAGRAM_BYTES],
  ['Datagrams waiting in a session', formatBytes(MAX_QUEUE_BYTES)],
  ['Datagrams waiting in one proxy', formatBytes(MAX_QUEUED_BYTES)],
  ['Names being looked up', MAX_LOOKUPS],
  ['Open TCP connections', MAX_CONNECTIONS],
  ['Ports of', MAX_PORTS_TRIED],
])('the manual gives "%s" as %s', (start, value) => {
  const [, , limit] = lines.find(([, what]) => what.startsWith(start))!;
  expect(limit).toMatch(RegExp(`^${value.toLocaleString('en')}(?!,?\\d)`));
});
