import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { readStamp } from '../../../local/front-ends/stamp.js';
import { dstOf } from '../../../local/front-ends/http/identity.js';
import { parseTicket } from '../../../local/front-ends/nginx/ticket.js';
import { serveSquid } from '../../../local/front-ends/squid/helper.js';

async function throughSquid(path: string) {
  const escaped = path.replace(/[%\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  const output = new PassThrough();
  const agent = { check: async () => ({ status: 204 }) };
  const input = Readable.from([`0 1 ann a ${escaped}\n`]);
  await serveSquid(input, output, { agent, fail: 'closed', warn() {} });
  return readStamp((await text(output.end())).trim().split('=')[1]).dst;
}

function throughNginx(path: string) {
  const id = '0'.repeat(32);
  const uri = path.replace(/%(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
  return parseTicket(`${id} 0 text a${uri} ${id} ann`)!.dst;
}

// Paths are as the bytes on the wire, read as Latin-1.
test.each([
  ['/%C3%A9/x', 'a/é/x'],
  ['/\xc3\xa9/x', 'a/é/x'],
  ['/\xc3%A9/x', 'a/é/x'],
  ['/\xc3\xa9/\xff', 'a/é/\ufffd'],
  ['/%C3%A9/%FF', 'a/é/\ufffd'],
])('the path %j is the DST %j on every front end', async (path, dst) => {
  expect({
    own: dstOf({ authority: 'a', path }, 'host+path'),
    nginx: throughNginx(path),
    squid: await throughSquid(path),
  }).toEqual({ own: dst, nginx: dst, squid: dst });
});
