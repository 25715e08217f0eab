// This follows docs/examples/docker/ without containers. Each container's paths move into a folder
// of its own, and its addresses to free ports on loopback. No image, user or volume is tried.
import fs from 'node:fs';
import { userInfo } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { TEST_CLOCK_ENV } from '../../support/date.js';
import { download } from '../../support/download.js';
import { freePort } from '../../support/ports.js';
import { Child, run } from '../../support/process.js';
import { docsPage } from '../../support/tree.js';
import { until } from '../../support/wait.js';
import { startSite } from '../../support/wire.js';
import { complaintsIn } from './daemon.js';

const inside = (root: string, text: string) =>
  text.replace(/(?<=^|[\s=])\/(?=(opt|var|etc|run)\/)/g, `${root}/`);

async function shell(command: string, cwd: string, env: NodeJS.ProcessEnv) {
  const { status, stderr } = await run('sh', ['-ec', command], { cwd, env });
  expect(status, `${command}\n${stderr}`).toBe(0);
}

/** Runs the Dockerfile's instructions. Each stage has a folder in `dir`. */
export async function buildImage(context: string, dir: string, env: NodeJS.ProcessEnv) {
  const image = { root: '', path: process.env.PATH!, workdir: '/', entrypoint: [] as string[] };
  const { uid, gid } = userInfo();
  for (const line of fs.readFileSync(join(context, 'Dockerfile'), 'utf8').split('\n')) {
    const [, instruction, written = ''] = /^([A-Z]+) (.*)/.exec(line) ?? [];
    const words = inside(image.root, written);
    if (instruction === 'FROM') image.root = join(dir, / AS (\w+)/.exec(written)?.[1] ?? 'image');
    else if (instruction === 'COPY') {
      const [, stage, from, to] = /^(?:--from=(\w+) )?(\S+) (\S+)$/.exec(written)!;
      const [source, target] = [stage ? join(dir, stage, from) : from, join(image.root, to)];
      await shell(`mkdir -p ${dirname(target)}; cp -a ${source} ${target}`, context, env);
    } else if (instruction === 'RUN') {
      await shell(words.replace('-o node -g node', `-o ${uid} -g ${gid}`), dir, env);
    } else if (instruction === 'ENV') {
      image.path = /^PATH=(.*)/.exec(words)![1].replace('$PATH', image.path);
    } else if (instruction === 'WORKDIR') image.workdir = written;
    else if (instruction === 'ENTRYPOINT') image.entrypoint = JSON.parse(written);
    else expect(line).toMatch(/^(#|$|USER node$)/);
  }
  // Only the last stage is in an image.
  fs.rmSync(join(dir, 'build'), { recursive: true });
  return image;
}

/** Makes the secrets as the manual says, starts the services, and tries the manual's commands. */
export async function tryCompose(context: string, image: Awaited<ReturnType<typeof buildImage>>) {
  const manual = docsPage('install.md').split('## Run it in Docker')[1];
  for (const command of manual.match(/^(mkdir|openssl|chmod) .*/gm)!) {
    await shell(command, context, process.env);
  }
  const { services, secrets } = parse(fs.readFileSync(join(context, 'compose.yaml'), 'utf8'));
  const ports = { 80: await startSite() };
  for (const port of [8005, 8006, 8080, 12_000]) ports[port] = await freePort();
  const hosts = new RegExp(`(${Object.keys(services).join('|')})(?=:\\d)|0\\.0\\.0\\.0`, 'g');
  const onLoopback = (text: string) =>
    text
      .replace(hosts, '127.0.0.1')
      .replace(/(?<=:|_port +)\d+$|(?<=:)\d+(?= )/gm, (port) => ports[port]);

  function start(name: string) {
    const service = services[name];
    const root = join(context, `container-${name}`);
    for (const volume of service.volumes) {
      const [source, target] = volume.split(':');
      const from = source.startsWith('.') ? join(context, source) : join(image.root, target);
      fs.cpSync(from, join(root, target), { recursive: true });
    }
    for (const secret of service.secrets) {
      fs.cpSync(join(context, secrets[secret].file), join(root, 'run/secrets', secret));
    }
    const cwd = join(root, image.workdir);
    const config = join(cwd, service.command.at(-1));
    fs.writeFileSync(config, onLoopback(inside(root, fs.readFileSync(config, 'utf8'))));
    const env = { NODE_OPTIONS: TEST_CLOCK_ENV.NODE_OPTIONS, PATH: image.path };
    for (const key in service.environment) env[key] = onLoopback(service.environment[key]);
    const [program, ...args] = [...image.entrypoint, ...service.command];
    const child = new Child(program, args, { cwd, env });
    onTestFinished(async () => void (await child.kill()));
    const says = (text: string) =>
      until(`${name}: ${text}`, () => child.output.includes(text), 60_000);
    const exec = ([one, ...more]: string[]) => run(one, more, { cwd, env });
    return { child, says, exec, published: ports[service.ports[0].split(':').at(-1)] };
  }

  const master = start('master');
  await master.says('listening');
  const agent = start('agent');
  await agent.says('"listening"');
  await agent.says('linked to the master');
  const get = () => download(`http://127.0.0.1:${agent.published}/bytes/1000?user=ann`);
  expect(await get()).toMatchObject({ status: 200, bytes: 1000 });
  expect((await download(`http://127.0.0.1:${master.published}/`)).status).toBe(200);
  const status = await until('the second worker', async () => {
    const result = await master.exec(services.master.healthcheck.test.slice(1));
    return /edge-1.*(#2|2 workers)/.test(result.stdout) && result;
  });
  expect(status).toMatchObject({ status: 0, stderr: '' });

  // A reload reads the config again, and so needs its variables again.
  agent.child.process.kill('SIGHUP');
  await agent.says('zones reloaded');
  expect(await agent.child.kill('SIGTERM')).toBe(0);
  const usage = /^docker compose exec master (.*)/m.exec(manual)![1];
  expect((await master.exec(usage.split(' '))).stdout).toMatch(/ann +1000 B of 10 GiB/);
  expect(complaintsIn(master.child.output + agent.child.output)).toEqual([]);
}
