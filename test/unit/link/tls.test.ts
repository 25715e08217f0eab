import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import type { TlsFiles } from '../../../shared/config/types.js';
import { loadCredentials } from '../../../shared/link/credentials.js';
import { certificateAuthority } from '../../support/certificates.js';
import { dial, linkServer, SECRET } from '../../support/links.js';
import { describeWith } from '../../support/programs.js';
import { scratch } from '../../support/scratch.js';
import { startHttpProxy, startSocksProxy } from '../../support/tunnel-proxies.js';
import { until } from '../../support/wait.js';

const using = (tls: TlsFiles) => ({ ...loadCredentials({ tls, serverTls: true }), secret: SECRET });

function saved(content: string | Buffer) {
  const file = join(scratch(), 'file');
  writeFileSync(file, content);
  return file;
}

test.each([
  'sécret',
  'sécret\n',
  '\ufeffsécret\r\n',
  ' sécret \n\n',
  Buffer.from('\ufeffsécret\r\n', 'utf16le'),
])('a secret reads the same however it was saved (%#)', (content) => {
  const credentials = loadCredentials({ secretFile: saved(content), tls: {} });
  expect(credentials).toEqual({ secret: Buffer.from('sécret'), tls: undefined });
});

test('an empty, missing or binary secret is refused', () => {
  const load = (secretFile: string) => () => loadCredentials({ secretFile, tls: {} });
  expect(load(saved(' \r\n'))).toThrow(/secret_file: .* is empty; try: weir secret/);
  expect(load(join(scratch(), 'absent'))).toThrow(/secret_file: .*absent/);
  expect(load(saved(Buffer.of(0x41, 0xff, 0x80, 0x42)))).toThrow(/secret_file: /);
});

describeWith(['openssl'], 'TLS', () => {
  test('files that do not belong are named at the start', async () => {
    const { ca, issue } = certificateAuthority();
    const { cert, key } = issue();
    expect(() => using({ cert })).toThrow('tls_cert and tls_key must be set together');
    expect(() => using({ cert: key, key })).toThrow(/tls_cert: .* does not hold a PEM certificate/);
    expect(() => using({ ca: key })).toThrow(/tls_ca: /);
    expect(() => using({ cert, key: cert })).toThrow(/tls_key: /);
    expect(() => using({ cert, key: issue().key })).toThrow(/it is another key/);
    await expect(linkServer(using({ ca }))).rejects.toThrow(/needs tls_cert and tls_key/);
  });

  test('files saved on Windows work', async () => {
    const { ca, issue } = certificateAuthority();
    const resave = (file: string) =>
      saved(`\ufeff${readFileSync(file, 'utf8').replaceAll('\n', '\r\n')}`);
    const { cert, key } = issue();
    const server = await linkServer(using({ cert: resave(cert), key: resave(key) }));
    expect(await (await dial(server.port, using({ ca: resave(ca) }))).hears('hello')).toBe(true);
  });

  test('the server’s certificate must be trusted, and for the address dialled', async () => {
    const { ca, issue } = certificateAuthority();
    const { port } = await linkServer(using(issue('DNS:master.example')));
    await expect(dial(port, using({}))).rejects.toThrow(/certificate is not accepted.*tls_ca/);
    await expect(dial(port, using({ ca }))).rejects.toThrow(/not accepted.*the address dialled/);
  });

  test('a server is reached by name', async () => {
    const { ca, issue } = certificateAuthority();
    const { port } = await linkServer(using(issue('DNS:localhost')));
    const link = await dial(port, { ...using({ ca }), endpoint: { host: 'localhost', port } });
    expect(await link.hears('hello')).toBe(true);
  });

  test('with tls_ca, a server takes only callers whose certificate it signed', async () => {
    const { ca, issue } = certificateAuthority();
    const server = await linkServer(using({ ca, ...issue() }));
    for (const own of [{}, certificateAuthority().issue()]) {
      await expect(dial(server.port, using({ ca, ...own }))).rejects.toThrow(/client certificate/);
    }
    await until(
      'both refusals in the log',
      () => server.logged().match(/TLS failed/g)?.length === 2,
    );
    expect(server.ends).toEqual([]);
    await (await dial(server.port, using({ ca, ...issue() }))).hears('hello');
  });

  test('TLS on one side only is named', async () => {
    const secure = await linkServer(using(certificateAuthority().issue()));
    await expect(dial(secure.port)).rejects.toThrow(/if it uses TLS/);
    await expect(dial((await linkServer()).port, using({}))).rejects.toThrow(/does not speak TLS/);
  });

  test.each([startHttpProxy, startSocksProxy])(
    'ws and wss pass through a proxy (%#)',
    async (start) => {
      const proxy = await start({ login: 'ann:p@ss' });
      const { ca, issue } = certificateAuthority();
      const plain = await linkServer();
      const secure = await linkServer(using({ ca, ...issue('DNS:master.example') }));
      const endpoint = { host: 'master.example', port: secure.port };
      const links = [
        await dial(plain.port, { via: proxy.url }),
        await dial(secure.port, { ...using({ ca, ...issue() }), via: proxy.url, endpoint }),
      ];
      for (const link of links) await link.hears('hello');
      expect(proxy.targets).toEqual([`127.0.0.1:${plain.port}`, `master.example:${secure.port}`]);
      await Promise.all([plain.close(), secure.close()]);
      for (const link of links) expect(await link.ending()).toBe('the server is stopping');
    },
  );
});
