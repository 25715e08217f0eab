import { Command } from 'commander';
import type { Status } from '../../master/admin/cluster/status.js';
import type { MasterStatus } from '../../master/monitoring/masters.js';
import type { ReplicaStatus } from '../../master/monitoring/replicas.js';
import type { AgentStatus } from '../../master/monitoring/agents.js';
import { formatBytes } from '../../shared/bytes.js';
import { formatEndpoint } from '../../shared/net/address.js';
import { formatPartitions } from '../../shared/partitions.js';
import { counted } from '../../shared/text/words.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { indentedJson, print, tableWriter } from '../output.js';

export function statusCommand(): Command {
  return withAdminOptions(new Command('status'))
    .description("show a server's role, rules, agents, and replicas or other masters")
    .option('--json', 'as JSON')
    .addHelpText('after', '\nExample:\n  weir status -c master.conf')
    .action(async ({ json }: { json?: boolean }, command: Command) => {
      const status = await AdminClient.from(command).get<Status>('status');
      await print(json ? `${indentedJson(status)}\n` : tableWriter()(rowsOf(status)));
    });
}

function describeReplica(replica: ReplicaStatus): string {
  const { index, role, state, lag_entries: lag, differs } = replica;
  const facts = [
    ...(role === 'master' ? ['the master'] : []),
    state,
    ...(state === 'in step' ? [] : [`${lag} ${lag === 1 ? 'entry' : 'entries'} behind`]),
    ...(differs.length > 0 ? [`DIFFERS in ${differs.join(', ')}`] : []),
  ];
  return `${index} at ${formatEndpoint(replica)}: ${facts.join(', ')}`;
}

function describeMaster(master: MasterStatus): string[] {
  const { address, self, state, partitions, links, differs, warnings } = master;
  const facts = [
    ...(self ? ['this one'] : []),
    ...(state === 'silent' ? ['SILENT'] : []),
    counted(partitions.length, 'partition') +
      (partitions.length > 0 ? ` (${formatPartitions(partitions)})` : ''),
    counted(links, 'link'),
    ...(differs.length > 0 ? [`DIFFERS in ${differs.join(', ')}`] : []),
  ];
  return [`${address}: ${facts.join(', ')}`, ...warnings.map((one) => `  WARNING: ${one}`)];
}

function describeRole({ role, ready, index, masters }: Status): string {
  if (!masters) return `${role}${ready ? '' : ', catching up'} (index ${index})`;
  return `master on PostgreSQL${ready ? '' : ', WITHOUT A LEASE: it grants nothing'}`;
}

/** A server of 0.2.0 gives neither count. */
function describeWorkers({ workers = 1, workers_away: away = 0 }: AgentStatus): string {
  if (away > 0) return `${counted(workers, 'worker')} and ${away} AWAY, `;
  return workers > 1 ? `${workers} workers, ` : '';
}

function describeAgent(agent: AgentStatus, { role }: Status): string {
  const { name, linked, grants, last_contact: since, complete_through: through } = agent;
  const ignored = agent.ignores ? `, IGNORES ${agent.ignores.join(', ')}: upgrade it` : '';
  const unlinked = agent.unlinked_from ? `, NOT LINKED to ${agent.unlinked_from.join(', ')}` : '';
  const held = counted(grants, 'grant') + ignored + unlinked;
  if (linked)
    return `${name}: linked, ${describeWorkers(agent)}${held}${through === null ? '; has not said how far it has reported' : ''}`;
  if (role !== 'master') return `${name}: not linked here, ${held}`;
  const unreported = through ? `may owe reports from ${through} on` : 'may owe reports';
  return `${name}: not linked here, ${held}; AWAY${since ? ` since ${since}` : ''}, and ${unreported}`;
}

/** A server of 0.2.0 gives none of these facts. */
function agentFacts({ address, version, traffic, linked, last_contact }: AgentStatus): string[] {
  const link = [
    address && `address ${address}`,
    version && `version ${version}`,
    linked && last_contact && `last contact ${last_contact}`,
  ];
  const moved =
    traffic &&
    `${formatBytes(traffic.down_per_second)}/s down, ${formatBytes(traffic.up_per_second)}/s up; ` +
      `${formatBytes(traffic.down)} down and ${formatBytes(traffic.up)} up since ${traffic.since}`;
  return [link.filter(Boolean).join(', '), moved].flatMap((line) => (line ? `  ${line}` : []));
}

function rowsOf(status: Status): string[][] {
  const { rules, agents } = status;
  const section = (title: string, lines: readonly string[]): string[][] =>
    lines.map((line, i) => [i === 0 ? title : '', line]);
  const agentLines = agents.flatMap((agent) => [
    describeAgent(agent, status),
    ...agentFacts(agent),
  ]);
  // A server of 0.2.0 gives neither warnings nor `complete_through`.
  const warnings = agents.flatMap(({ name, warnings = [] }) =>
    warnings.map((one) => `${name}: ${one}`),
  );
  const through = status.complete_through;
  return [
    ['role', describeRole(status)],
    ['rules', `${counted(rules.count, 'rule')} from ${rules.file}`],
    ['digest', `${rules.digest}, loaded ${rules.loaded_at}`],
    ['time zone', status.timezone],
    ...section('reload failed', status.last_reload_error?.split('\n') ?? []),
    ...section('cannot write', status.storage_error?.split('\n') ?? []),
    ...section('masters', status.masters?.flatMap(describeMaster) ?? []),
    ...section('agents', agentLines.length > 0 ? agentLines : ['none']),
    ...section(
      'stopped',
      (status.stopped_agents ?? []).map((one) => `${one.name}, at ${one.last_contact}`),
    ),
    ...section('WARNINGS', warnings),
    ['reports', through ? `complete through ${through}` : 'not known to be complete'],
    ...section('replicas', status.replicas.map(describeReplica)),
    ...section('no etcd', status.election_error?.split('\n') ?? []),
  ];
}
