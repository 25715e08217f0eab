import { lookup } from 'node:dns/promises';
import { Command } from 'commander';
import ipaddr from 'ipaddr.js';
import { DEFAULT_MASTER_CONFIG, loadMasterConfig } from '../../shared/config/master.js';
import type { MasterConfig, Server } from '../../shared/config/types.js';
import { Failure } from '../../shared/failure.js';
import { parseInteger } from '../../shared/text/values.js';
import { adminOrigin } from '../admin-client.js';
import { asArgument } from '../arguments.js';

interface Options {
  readonly config: string;
  readonly address: string;
  readonly interface: string;
  readonly routerId: number;
}

const EXAMPLES = `
Run it on each server, with that server's config, and give agents the floating address.

Example:
  weir config keepalived -c master.conf --address 192.0.2.10/24 --interface eth0 \\
    > /etc/keepalived/keepalived.conf`;

function parseAddress(text: string): string {
  if (/^[\da-f:./]+$/i.test(text) && (ipaddr.isValid(text) || ipaddr.isValidCIDR(text)))
    return text;
  throw new Failure('expected an IP address, such as 192.0.2.10/24');
}

function parseInterface(text: string): string {
  if (/^[\w.:-]{1,15}$/.test(text)) return text;
  throw new Failure('expected the name of a network interface, such as eth0');
}

export function keepalivedCommand(): Command {
  const parseRouterId = (text: string): number => parseInteger(text, 'a router id', 1, 255);
  return new Command('keepalived')
    .description('print config that moves a floating address to a healthy server')
    .option('-c, --config <file>', "this server's config", DEFAULT_MASTER_CONFIG)
    .requiredOption('--address <address>', 'the floating address', asArgument(parseAddress))
    .option('--interface <name>', 'where it goes', asArgument(parseInterface), 'eth0')
    .option('--router-id <n>', "VRRP's id, unique on the network", asArgument(parseRouterId), 85)
    .addHelpText('after', EXAMPLES)
    .action(async (options: Options) => {
      const { config } = loadMasterConfig(options.config);
      if (config.servers.length < 2) {
        throw new Failure(`${config.file} needs a replica_list with two servers or more`);
      }
      if (!['::', '0.0.0.0'].includes(config.listen.host)) {
        throw new Failure(
          `${config.file} listens on ${config.listen.host} alone, so agents could not reach it ` +
            'at the floating address; set secret_file, and leave listen_address out',
        );
      }
      const family = options.address.includes(':') ? 6 : 4;
      const addresses = await Promise.all(config.servers.map((one) => addressOf(one, family)));
      process.stdout.write(render(config, addresses, options));
    });
}

async function addressOf({ host, index }: Server, family: 4 | 6): Promise<string> {
  const found = await lookup(host, { family }).catch(() => undefined);
  if (found?.family === family) return found.address;
  throw new Failure(`server ${index}, ${host}, has no IPv${family} address for VRRP to use`);
}

function render(config: MasterConfig, addresses: readonly string[], options: Options): string {
  const place = config.servers.findIndex(({ index }) => index === config.selfIndex);
  const peers = addresses.filter((_, other) => other !== place);
  // With etcd the lease chooses the master, and the address has to follow it.
  const health = `${adminOrigin(config)}/healthz${config.election.kind === 'etcd' ? '?role=master' : ''}`;
  return `global_defs {
    vrrp_version 3
    script_user nobody
    enable_script_security
}

vrrp_script weir_healthy {
    script "/usr/bin/curl --fail --silent --globoff --noproxy * --max-time 0.9 --output /dev/null ${health}"
    interval 1
    fall 2
    rise 1
    init_fail
}

vrrp_instance weir {
    # A server that returns leaves the address, and the agents, where they are.
    state BACKUP
    nopreempt
    priority ${200 - place}
    interface ${options.interface}
    virtual_router_id ${options.routerId}
    advert_int 0.2
    unicast_src_ip ${addresses[place]}
    unicast_peer {
${peers.map((peer) => `        ${peer}\n`).join('')}    }
    virtual_ipaddress {
        ${options.address}
    }
    track_script {
        weir_healthy
    }
}
`;
}
