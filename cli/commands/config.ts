import { Command } from 'commander';
import { caddyCommand } from '../tool-configs/caddy/caddy.js';
import { gostCommand } from '../tool-configs/gost.js';
import { haproxyCommand } from '../tool-configs/haproxy.js';
import { keepalivedCommand } from '../tool-configs/keepalived.js';
import { nginxCommand } from '../tool-configs/nginx/nginx.js';
import { squidCommand } from '../tool-configs/squid.js';
import { systemdCommand } from '../tool-configs/systemd/systemd.js';
import { xrayCommand } from '../tool-configs/xray.js';

export function configCommand(): Command {
  return new Command('config')
    .description('print the config that joins another tool to Weir')
    .addCommand(nginxCommand())
    .addCommand(keepalivedCommand())
    .addCommand(caddyCommand())
    .addCommand(squidCommand())
    .addCommand(haproxyCommand())
    .addCommand(gostCommand())
    .addCommand(xrayCommand())
    .addCommand(systemdCommand());
}
