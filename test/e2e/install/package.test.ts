// Real npm installs, outside the checkout. They run install scripts, but better-sqlite3 finds the
// checkout's binary as its prebuilt one, and so neither downloads nor compiles.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { MIB } from '../../../shared/bytes.js';
import { cluster } from '../../support/cluster.js';
import { download } from '../../support/download.js';
import { Child, run } from '../../support/process.js';
import { describeAsRoot, describeWith } from '../../support/programs.js';
import { ROOT } from '../../support/tree.js';
import { until } from '../../support/wait.js';
import { startDaemon } from './daemon.js';
import { buildImage, tryCompose } from './docker.js';
import { tryFeatures } from './features.js';

const INSTALL_WAIT_MS = 600_000;
vi.setConfig({ testTimeout: INSTALL_WAIT_MS, hookTimeout: INSTALL_WAIT_MS });

const CONSUMER = `
import { CutError, Failure, startAgent, type Agent, type Refusal } from 'weir-quota';

const agent: Agent = await startAgent(process.argv[2]!, { readyWaitMs: 60_000 });
await agent.charge({ uid: 'ann', dst: 'site.example', down: 2048 });
const answer = await agent.check({ uid: 'eve', dst: 'site.example' });
const refusal: Refusal | undefined = answer.ok ? undefined : answer;
// @ts-expect-error Types that had turned into "any" would let this pass.
const wrong: string = agent.ready;
await agent.close();
console.log('result:', refusal?.status, wrong, CutError.name, Failure.name);
`;

let dir: string;
let env: NodeJS.ProcessEnv;
const at = (...parts: string[]) => join(dir, ...parts);
const versionOf = (name: string) =>
  JSON.parse(fs.readFileSync(join(ROOT, 'node_modules', name, 'package.json'), 'utf8')).version;

async function succeed(cwd: string, program: string, ...args: string[]) {
  const result = await run(program, args, { cwd, env });
  expect(result.status, result.stdout + result.stderr).toBe(0);
  return result;
}

async function offerBuiltSqlite() {
  const { versions, platform, arch } = process;
  const name = `better-sqlite3-v${versionOf('better-sqlite3')}-node-v${versions.modules}`;
  const archive = at(`${name}-${platform}-${arch}.tar.gz`);
  const installed = join(ROOT, 'node_modules/better-sqlite3');
  await succeed(installed, 'tar', '-czf', archive, 'build/Release/better_sqlite3.node');
}

/** A repository of the working tree as it is now, uncommitted changes included. */
async function makeRepository() {
  const excludes = ['--exclude=./.git', '--exclude=./node_modules', '--exclude=./dist'];
  await succeed(ROOT, 'tar', '-cf', at('tree.tar'), ...excludes, '.');
  fs.mkdirSync(at('clone'));
  await succeed(at('clone'), 'tar', '-xf', at('tree.tar'), '--no-same-owner');
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@localhost'];
  for (const args of [['init'], ['add', '.'], ['commit', '--no-gpg-sign', '-nm', 'Test']]) {
    await succeed(at('clone'), 'git', ...identity, ...args);
  }
}

/** Runs a command that starts the demo, tries its proxy and dashboard, and gives its output. */
async function tryDemo(cwd: string, program: string, ...args: string[]) {
  const demo = new Child(program, args, { cwd, env, detached: true });
  const interrupt = async () => {
    if (demo.running) process.kill(-demo.process.pid!, 'SIGINT');
    await demo.exited;
  };
  onTestFinished(interrupt);
  await until('the guide', () => !demo.running || demo.stdout.includes('Ctrl-C'), INSTALL_WAIT_MS);
  expect(demo.running, demo.output).toBe(true);

  const [file] = /http:[^\s']+uid=ann/.exec(demo.stdout)!;
  expect(await download(file)).toMatchObject({ status: 200, bytes: 6 * MIB });
  const dashboard = /(http:\S+\/)#token=/.exec(demo.stdout)![1];
  const page = await (await fetch(dashboard)).text();
  const assets = [...page.matchAll(/(?:src|href)="([^"]+)"/g)].map(([, path]) => path);
  expect(assets.join()).toContain('app.js');
  for (const path of assets) expect((await fetch(new URL(path, dashboard))).status, path).toBe(200);
  await interrupt();
  return demo.output;
}

async function tryCommand(weir: string) {
  await tryDemo('/', weir, 'demo', '--first-port', '0');
  const fleet = cluster();
  const master = await fleet.master({ rules: '* * CHECK 0 1h 1g - -', start: false });
  const agent = await fleet.agent(master, { start: false });
  await startDaemon(weir, 'master', master.configFile, master.adminPort);
  await startDaemon(weir, 'local', agent.configFile, agent.port);
  await agent.use('ann', 77);
  expect(await master.usedOnce(77, 'ann')).toBe(77);
  // These two have threads of their own, whose files no import leads to.
  await succeed('/', weir, 'history', '-c', master.configFile);
  await succeed(master.dir, weir, 'backup', '-c', master.configFile, 'copy.db');
}

// Each test leaves what later ones need.
describeWith(['git', 'tar'], 'installing', () => {
  let tarball: string;

  beforeAll(async () => {
    dir = fs.mkdtempSync(join(tmpdir(), 'weir-'));
    // What "npm test" tells its scripts about this checkout is not for other folders.
    const own = /^npm_(package|lifecycle|config_(local_prefix|ignore_scripts|loglevel))/;
    env = {
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !own.test(name))),
      npm_config_better_sqlite3_local_prebuilds: dir,
      npm_config_prefer_offline: 'true',
      npm_config_audit: 'false',
      npm_config_update_notifier: 'false',
    };
    await offerBuiltSqlite();
    await makeRepository();
  });
  afterAll(() => fs.rmSync(dir, { recursive: true, force: true, maxRetries: 3 }));

  test('in a fresh clone npm start installs and builds, and only a change builds again', async () => {
    const builds = (output: string) => output.match(/^Building\.$/gm)?.length ?? 0;
    const pretest = async () => (await succeed(at('clone'), 'npm', 'run', 'pretest')).stderr;
    expect(builds(await tryDemo(at('clone'), 'npm', 'start', '--', '--first-port', '0'))).toBe(1);
    expect(await pretest()).not.toMatch(/Building|Installing/);
    expect((await succeed(at('clone'), 'git', 'status', '--porcelain')).stdout).toBe('');

    fs.rmSync(at('clone/node_modules/better-sqlite3/build'), { recursive: true });
    const master = await cluster().master({ rules: '* * DENY', start: false });
    expect(await run(at('clone/dist/cli/weir.js'), ['master', master.configFile])).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/^.*SQLite is not built for this Node; run .*\n$/),
    });
    fs.writeFileSync(at('clone/cli/stale.ts'), 'export {};\n');
    expect(await pretest()).toMatch(/Installing SQLite[^]*Building/);
    expect(fs.existsSync(at('clone/dist/cli/stale.js'))).toBe(true);
    fs.rmSync(at('clone/cli/stale.ts'));
  });

  test('the tarball holds the build, the types and the manual, and no more', async () => {
    fs.writeFileSync(at('clone/docs/examples/cluster/secret'), 'left behind');
    const { stdout } = await succeed(at('clone'), 'npm', 'pack', '--json');
    const [{ filename, files }] = JSON.parse(stdout);
    tarball = at('clone', filename);
    const paths: string[] = files.map(({ path }: { path: string }) => path);
    const wanted =
      /^(package\.json|README\.md|LICEN[CS]E.*|docs\/.*|dist\/.*\.(js|d\.ts|css|html|svg))$/;
    expect(paths.filter((path) => !wanted.test(path) || /stale|\/secret$/.test(path))).toEqual([]);
    expect(paths).toContain('docs/examples/single/master.conf');
    expect(files).toContainEqual(
      expect.objectContaining({ path: 'dist/cli/weir.js', mode: 0o755 }),
    );
  });

  test('in a project, the command and the library work, and strict types need only Node', async () => {
    const app = at('app');
    fs.mkdirSync(app);
    const manifest = { type: 'module', allowScripts: { 'better-sqlite3': true } };
    fs.writeFileSync(join(app, 'package.json'), JSON.stringify(manifest));
    // With the checkout's versions, which npm has in its cache.
    fs.copyFileSync(join(ROOT, 'package-lock.json'), join(app, 'package-lock.json'));
    await succeed(app, 'npm', 'install', tarball, `@types/node@${versionOf('@types/node')}`);
    expect(fs.readdirSync(join(app, 'node_modules/@types'))).toEqual(['node']);
    await tryCommand(join(app, 'node_modules/.bin/weir'));

    fs.writeFileSync(join(app, 'main.ts'), CONSUMER);
    const tsc = join(ROOT, 'node_modules/.bin/tsc');
    const options = '--strict --module nodenext --target es2022 --lib es2022 --types node';
    await succeed(app, tsc, ...options.split(' '), 'main.ts');
    const fleet = cluster();
    const master = await fleet.master({ rules: '* * CHECK 0 1h 1g - -\neve * DENY' });
    const { configFile } = await fleet.agent(master, { start: false });
    const { stdout } = await succeed(app, process.execPath, 'main.js', configFile);
    expect(stdout).toContain('result: 403 true CutError Failure');
    expect(await master.usedOnce(2048, 'ann')).toBe(2048);
  });

  test('globally, from a git URL', async () => {
    const url = `git+file://${at('clone')}`;
    const install = ['install', '-g', `--prefix=${at('global')}`, url];
    await succeed(dir, 'npm', ...install, '--install-links', '--allow-scripts=better-sqlite3');
    await tryCommand(at('global/bin/weir'));
  });

  test("the Dockerfile's commands install it, and the compose file's services run", async () => {
    await succeed(dir, 'tar', '-xf', tarball, 'package/docs/examples/docker');
    const context = at('package/docs/examples/docker');
    expect(fs.readdirSync(context)).toContain('.dockerignore');
    fs.copyFileSync(tarball, join(context, basename(tarball)));
    await tryCompose(context, await buildImage(context, at('stages'), env));
  });

  describeAsRoot(['v2ray', 'pg_ctlcluster'], 'the features that not everyone uses', () => {
    test.for([
      ['a tarball', 'app/node_modules/.bin/weir'],
      ['a git URL', 'global/bin/weir'],
    ])('work from %s', ([, command]) => tryFeatures(at(command)));
  });
});
