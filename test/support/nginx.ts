import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { findProgram } from './programs.js';
import { until } from './wait.js';

export interface NginxOptions {
  /** A folder of its own, for the config, the error log and temporary files. */
  dir: string;
  /** The inside of `http { }`. */
  http: string;
  /** Lines for the top level, such as `load_module`. */
  main?: string;
  workers?: number;
  /** For each worker. */
  connections?: number;
  /** Under root, let the workers drop to `nobody`. The folders must then be open to that user. */
  dropRoot?: boolean;
}

/** Real nginx, listening when this returns. The caller owes `stop`. */
export async function startNginx({
  dir,
  http,
  main = '',
  workers = 2,
  connections = 1000,
  dropRoot,
}: NginxOptions) {
  mkdirSync(dir, { recursive: true });
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  writeFileSync(
    join(dir, 'nginx.conf'),
    `${main}
    ${process.getuid?.() === 0 && !dropRoot ? 'user root;' : ''}
    daemon off;
    pid nginx.pid;
    error_log error.log warn;
    worker_processes ${workers};
    events { worker_connections ${connections}; }
    http {
      access_log off;
      sendfile on;
      keepalive_requests 1000000;
      ${temporary.map((name) => `${name}_temp_path ${name}-temp;`).join('\n')}
      ${http}
    }\n`,
  );
  const program = findProgram('nginx')!;
  const options = ['-p', `${dir}/`, '-c', 'nginx.conf', '-e', 'error.log'];
  await promisify(execFile)(program, [...options, '-t']);
  const child = spawn(program, options, { stdio: 'ignore' });
  const exited = once(child, 'exit');
  const kill = () => void child.kill();
  process.once('exit', kill);
  const errors = () => readFileSync(join(dir, 'error.log'), 'utf8');
  // nginx writes its pid once its ports are open.
  const pidFile = join(dir, 'nginx.pid');
  const listening = () => existsSync(pidFile) && +readFileSync(pidFile, 'utf8') === child.pid;
  await until('nginx to start', () => child.exitCode !== null || listening());
  if (child.exitCode !== null) throw new Error(`nginx did not start: ${errors()}`);
  return {
    pid: child.pid!,
    /** What it has logged at `warn` or above. */
    errors,
    reopenLogs: () => void child.kill('SIGUSR1'),
    async stop() {
      process.off('exit', kill);
      kill();
      await exited;
    },
  };
}
