import { createWriteStream, existsSync, openSync, renameSync, rmSync, statSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { Command } from 'commander';
import { checkBackup, restoreBackup } from '../../master/backup/restore.js';
import { ledgerPath } from '../../master/storage/schema.js';
import { formatBytes } from '../../shared/bytes.js';
import { DEFAULT_MASTER_CONFIG, loadMasterConfig } from '../../shared/config/master.js';
import { codeOf, Failure, messageOf } from '../../shared/failure.js';
import { AdminClient, withAdminOptions } from '../admin-client.js';
import { print } from '../output.js';

/** The server sends nothing until it has made its copy. */
const COPY_WAIT_MS = 60 * 60_000;

const BACKUP_HELP = `
Examples:
  weir backup -c master.conf weir-backup.db
  weir backup --url https://weir.example --token-file admin.token weir-backup.db`;

export function backupCommand(): Command {
  return withAdminOptions(new Command('backup'))
    .description("copy a running server's database to a file")
    .argument('<file>', 'it is replaced only once the new copy is whole')
    .addHelpText('after', BACKUP_HELP)
    .action(async (file: string, _options: unknown, command: Command) => {
      const client = AdminClient.from(command);
      checkTarget(file);
      const response = await client.open('GET', 'backup', {}, { timeoutMs: COPY_WAIT_MS });
      const partial = `${file}.${process.pid}.partial`;
      const interrupted = (signal: NodeJS.Signals): void => {
        rmSync(partial, { force: true });
        process.kill(process.pid, signal);
      };
      process.once('SIGINT', interrupted).once('SIGTERM', interrupted);
      try {
        // The file is made at once, or a transfer that fails early could leave it behind.
        const fd = openSync(partial, 'w', 0o600);
        await pipeline(response, createWriteStream(partial, { fd, flush: true }));
        checkBackup(partial, 'what the server sent');
        renameSync(partial, file);
      } catch (error) {
        const cause = codeOf(error) === 'ECONNRESET' ? 'the transfer broke off' : messageOf(error);
        throw new Failure(`nothing was written to ${file}: ${cause}`);
      } finally {
        if (existsSync(partial)) rmSync(partial);
      }
      await print(`Wrote ${file} (${formatBytes(statSync(file).size)}).\n`);
    });
}

function checkTarget(file: string): void {
  if (!existsSync(file)) return;
  if (!statSync(file).isFile()) throw new Failure(`${file} is not a file; name the file to write`);
  if (existsSync(`${file}-wal`)) {
    throw new Failure(`${file} is a database in use; name another file for the backup`);
  }
}

export function restoreCommand(): Command {
  return new Command('restore')
    .description("put a backup in the place of a stopped server's database")
    .argument('<file>', 'made by weir backup')
    .option('-c, --config <file>', "the server's config", DEFAULT_MASTER_CONFIG)
    .addHelpText('after', '\nExample:\n  weir restore -c master.conf weir-backup.db')
    .action(async (file: string, { config }: { config: string }) => {
      const { stores, dbPrefix } = loadMasterConfig(config).config;
      if (stores) {
        throw new Failure(
          `this ledger is in ${stores[0]!.label}; restore it with PostgreSQL's own tools, ` +
            'or bring a SQLite backup there with "weir copy-ledger"',
        );
      }
      const path = ledgerPath(dbPrefix);
      const aside = await restoreBackup(file, path);
      const replaced = aside ? ` The database it replaces is now ${aside}.` : '';
      await print(`Restored ${path}.${replaced}\n`);
    });
}
