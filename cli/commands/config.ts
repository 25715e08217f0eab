import { Command } from 'commander';
import { caddyCommand } from '../glue/caddy.js';
import { gostCommand } from '../glue/gost.js';
import { keepalivedCommand } from '../glue/keepalived.js';
import { nginxCommand } from '../glue/nginx/nginx.js';
import { squidCommand } from '../glue/squid.js';
import { systemdCommand } from '../glue/systemd/systemd.js';

export function configCommand(): Command {
  return new Command('config')
    .description('print the glue between Weir and another tool')
    .addCommand(nginxCommand())
    .addCommand(keepalivedCommand())
    .addCommand(caddyCommand())
    .addCommand(squidCommand())
    .addCommand(gostCommand())
    .addCommand(systemdCommand());
}
