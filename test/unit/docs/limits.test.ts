import { join } from 'node:path';
import { expect, test } from 'vitest';
import { MAX_SPOOL_BYTES } from '../../../local/spool/spool.js';
import { MAX_USAGE_BODY_BYTES } from '../../../local/api/usage.js';
import { MAX_LINE_BYTES } from '../../../local/front-ends/access-log/log-file.js';
import { MAX_AGENTS, MAX_HOLDINGS_AN_AGENT } from '../../../master/grants/holders.js';
import { MAX_PATTERN_LENGTH } from '../../../rules/dst.js';
import { MAX_RULES } from '../../../rules/parse.js';
import { formatBytes } from '../../../shared/bytes.js';
import { MAX_FRAME_BYTES, MAX_UNSENT_BYTES } from '../../../shared/link/connection.js';
import { MAX_TEXT_FILE_BYTES } from '../../../shared/text/read.js';
import { MAX_TOKEN_LENGTH } from '../../../shared/text/tokenizer.js';
import { MAX_UID_LENGTH } from '../../../shared/uid.js';
import { ROOT } from '../../support/tree.js';
import { proseOf } from './markdown.js';

const rows = proseOf(join(ROOT, 'docs/limits.md'))
  .split('\n')
  .map((line) => line.split('|').map((cell) => cell.trim()));

test.each([
  ['A UID', MAX_UID_LENGTH],
  ['A DST pattern', MAX_PATTERN_LENGTH],
  ['A config, rules', formatBytes(MAX_TEXT_FILE_BYTES)],
  ['A word', MAX_TOKEN_LENGTH],
  ['Rules in a file', MAX_RULES],
  ['A frame', formatBytes(MAX_FRAME_BYTES)],
  ['Bytes that a peer has not read', formatBytes(MAX_UNSENT_BYTES)],
  ['Agents', MAX_AGENTS],
  ['Grants that one agent holds', MAX_HOLDINGS_AN_AGENT],
  ['The spool', formatBytes(MAX_SPOOL_BYTES)],
  ['A body of `POST /usage`', formatBytes(MAX_USAGE_BODY_BYTES)],
  ['A line of an `access_log`', formatBytes(MAX_LINE_BYTES)],
])('the table gives "%s" as %s', (start, value) => {
  const [, , , limit] = rows.find(([, , what]) => what?.startsWith(start))!;
  expect(limit).toMatch(RegExp(`^${value.toLocaleString('en')}(?!,?\\d)`));
});
