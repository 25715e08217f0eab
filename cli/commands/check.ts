import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { Command } from 'commander';
import { loadCertificate } from '../../local/front-ends/reverse-proxy/certificate.js';
import { parseHosts } from '../../local/front-ends/reverse-proxy/hosts.js';
import { parseUsers } from '../../local/front-ends/users/users-file.js';
import { gapsOf } from '../../local/front-ends/xray/gaps.js';
import { readSettings } from '../../local/front-ends/xray/settings.js';
import { readToken } from '../../master/token-file.js';
import { lintWildcards } from '../../rules/lint-wildcards.js';
import { lintRules } from '../../rules/lint.js';
import { parseRules } from '../../rules/parse.js';
import { lintBothSetUps } from '../../shared/config/own-listeners.js';
import { filesOfStore } from '../../shared/config/postgres.js';
import type { DaemonConfig, XrayConfig } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { loadCredentials, loadSecret } from '../../shared/link/credentials.js';
import { runAtOnce } from '../../shared/steps.js';
import { passwordIn, warningsAboutPassword } from '../../shared/text/password.js';
import { readPem } from '../../shared/text/pem.js';
import { readTextFile } from '../../shared/text/read.js';
import { counted } from '../../shared/text/words.js';
import { loadForAgent, loadForMaster } from '../configs.js';

interface CheckOptions {
  readonly config?: string;
  readonly local?: string;
  readonly rules?: string;
}

const EXAMPLES = `
Errors and warnings go to standard error. Only errors make the exit status 1.

Examples:
  weir check -c master.conf                     the config, its rules and its replica list
  weir check -c master.conf --rules rules.new   new rules, before they replace the old
  weir check --local agent.conf
  weir check --rules rules.txt`;

export function checkCommand(): Command {
  return new Command('check')
    .description('find errors and likely mistakes in config and rules files')
    .option(
      '-c, --config <file>',
      "a master's config, with its rules and the other files that it names",
    )
    .option('--local <file>', "an agent's config, with the files that it names")
    .option('--rules <file>', 'a rules file')
    .addHelpText('after', EXAMPLES)
    .action((options: CheckOptions, command: Command) => {
      if (!options.config && !options.local && !options.rules) {
        command.error('error: name a file to check with -c, --local or --rules', { exitCode: 2 });
      }
      check(options);
    });
}

function check(options: CheckOptions): void {
  const errors: string[] = [];
  /** The check goes on after a bad file, so that one run shows the errors of all files. */
  function checkFile<Result extends { warnings: string[]; summary?: string }>(
    file: string | undefined,
    load: (file: string) => Result,
  ): Result | undefined {
    if (!file) return undefined;
    try {
      const result = load(file);
      for (const warning of result.warnings) console.error(warning);
      console.log(`${file}: ok${result.summary ?? ''}`);
      return result;
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      errors.push(error.message);
      return undefined;
    }
  }

  /** A config is often checked away from its keys, so a file that cannot be read is no error. */
  function checkKeys(files: (string | undefined)[], load: () => unknown): void {
    const unreadable = files.filter((file) => file && !isReadable(file));
    for (const file of unreadable) {
      console.error(`warning: ${file} is missing or unreadable here; the daemon needs it to start`);
    }
    // A pipe can be read only once, and that is left for the daemon.
    if (unreadable.length > 0 || files.some((file) => file && statSync(file).isFIFO())) return;
    try {
      load();
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      errors.push(error.message);
    }
  }

  const master = checkFile(options.config, loadForMaster)?.config;
  for (const storeFile of new Set(master?.stores?.flatMap(filesOfStore))) {
    checkFile(storeFile, (file) =>
      master?.stores?.some(({ passwordFile }) => passwordFile === file)
        ? { warnings: warningsAboutPassword(passwordIn(readTextFile(file)), file) }
        : { pem: readPem(file), warnings: [] },
    );
  }
  for (const { label } of master?.stores ?? []) {
    console.log(`${label}: not tried; the master connects when it starts`);
  }
  const agent = checkFile(options.local, (file) => {
    const { config, warnings } = loadForAgent(file);
    return { config, warnings: [...warnings, ...lintBothSetUps(config)] };
  })?.config;
  for (const daemon of [master, agent].filter((config) => config !== undefined)) {
    const { cert, key, ca } = daemon.tls;
    checkKeys([daemon.secretFile, cert, key, ca], () => loadCredentials(daemon));
  }
  const [webhookSecret, gostSecret] = [master?.webhook?.secretFile, agent?.gost.secretFile];
  if (webhookSecret) checkKeys([webhookSecret], () => readToken(webhookSecret, 'webhook secret'));
  if (gostSecret) checkKeys([gostSecret], () => loadSecret(gostSecret, 'gost_secret_file'));
  for (const { tls } of agent?.reverseProxies ?? []) {
    if (tls) checkKeys([tls.cert, tls.key], () => loadCertificate(tls));
  }
  for (const transport of [master?.transport, agent?.serverTransport]) {
    if (!transport || isInstalled(transport.program)) continue;
    console.error(`warning: the transport ${transport.program} is not installed on this machine`);
  }
  const proxies = agent ? [...agent.reverseProxies, ...agent.forwardProxies, agent.gost] : [];
  for (const usersFile of new Set(proxies.map((proxy) => proxy.usersFile))) {
    checkFile(usersFile, (file) => {
      const { accounts, warnings } = parseUsers(readTextFile(file), file);
      return { warnings, summary: `, ${counted(accounts.size, 'user')}` };
    });
  }
  for (const secretFile of new Set(agent?.forwardProxies.map((proxy) => proxy.trustSecretFile))) {
    checkFile(secretFile, (file) => ({
      secret: loadSecret(file, 'trust_secret_file'),
      warnings: [],
    }));
  }
  for (const hostsFile of new Set(agent?.reverseProxies.map((proxy) => proxy.hostsFile))) {
    checkFile(hostsFile, (file) => ({
      warnings: [],
      summary: `, ${counted(parseHosts(readTextFile(file), file).size, 'host')}`,
    }));
  }
  for (const xray of agent?.xray ?? []) checkFile(xray.file, () => checkXray(xray, agent!.liveCut));
  checkFile(options.rules ?? master?.rulesFile, (file) => {
    const ruleSet = runAtOnce(parseRules(readTextFile(file), file, master?.wildcardScope));
    const hasPaths = agent?.reverseProxies.some((proxy) => proxy.dst === 'host+path');
    const zones = master && new Set([...zonesOf(master), ...zonesOf(agent)]);
    return {
      warnings: [
        ...runAtOnce(lintRules(ruleSet, zones)),
        ...(master ? runAtOnce(lintWildcards(ruleSet, master.wildcardScope, hasPaths)) : []),
      ],
      summary: `, ${counted(ruleSet.size, 'rule')}`,
    };
  });
  if (errors.length > 0) throw new Failure(errors.join('\n'));
}

function checkXray(config: XrayConfig, liveCut: boolean): { warnings: string[]; summary: string } {
  const settings = readSettings(config);
  const gaps = gapsOf(settings, { liveCut });
  const lines = gaps.map(
    ({ severity, sentence }) =>
      `${config.file}: ${severity === 'warning' ? 'warning: ' : ''}${sentence}`,
  );
  if (gaps.some(({ additions }) => additions.length > 0)) {
    lines.push(`${config.file}: "weir config xray" prints what to add`);
  }
  if (gaps.some(({ severity }) => severity === 'error')) throw new Failure(lines.join('\n'));
  return { warnings: lines, summary: `, ${counted(settings.users.size, 'user')}` };
}

function isReadable(file: string): boolean {
  try {
    accessSync(file, constants.R_OK);
    return true;
  } catch {
    return false;
  }
}

function isInstalled(program: string): boolean {
  const folders = (process.env.PATH ?? '').split(':');
  return folders.some((folder) => existsSync(resolve(folder, program)));
}

function zonesOf(config: DaemonConfig | undefined): number[] {
  return config?.zones.map((zone) => zone.number) ?? [];
}
