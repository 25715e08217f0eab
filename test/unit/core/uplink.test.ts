import pino from 'pino';
import { expect, test } from 'vitest';
import { Uplink } from '../../../local/link/uplink.js';

test('an agent names its lost master in the first round only, so no server holds it back later', () => {
  const timers = new Set<() => void>();
  const clock = {
    after(_, due) {
      timers.add(due);
      return () => timers.delete(due);
    },
  };
  const named = [];
  let dialling, link;
  const servers = ['first', 'second'].map((host) => ({
    endpoint: { host, port: 1 },
    dial(opened) {
      dialling = () =>
        (link = opened({ send: ({ lost }) => named.push([host, lost]), close() {} }));
      return () => {};
    },
  }));
  const listener = { digest: () => null, welcomed() {}, message() {}, unlinked() {} };
  const log = pino({ level: 'silent' });
  new Uplink(servers, listener, { clock, log, random: () => 0 }).start();
  dialling();
  link.message({ type: 'welcome', nowMs: 0 });
  link.closed('the connection was lost');
  for (let round = 0; round < 2; round++) {
    for (const due of [...timers]) if (timers.delete(due)) due();
    for (let tried = 0; tried < servers.length; tried++) {
      dialling();
      link.closed('there is no master yet');
    }
  }
  expect(named).toEqual([
    ['first', null],
    ['second', 0],
    ['first', 0],
    ['second', null],
    ['first', null],
  ]);
});
