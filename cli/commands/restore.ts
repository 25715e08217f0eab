import { Command } from 'commander';
import { restoreBackup } from '../../master/backup/restore.js';
import { ledgerPath } from '../../master/storage/schema.js';
import { DEFAULT_MASTER_CONFIG, loadMasterConfig } from '../../shared/config/master.js';
import { print } from '../output.js';

export function restoreCommand(): Command {
  return new Command('restore')
    .description("put a backup in the place of a stopped server's database")
    .argument('<file>', 'made by weir backup')
    .option('-c, --config <file>', "the server's config", DEFAULT_MASTER_CONFIG)
    .addHelpText('after', '\nExample:\n  weir restore -c master.conf weir-backup.db')
    .action(async (file: string, { config }: { config: string }) => {
      const path = ledgerPath(loadMasterConfig(config).config.dbPrefix);
      const aside = await restoreBackup(file, path);
      await print(
        `Restored ${path}.${aside ? ` The database it replaces is now ${aside}.` : ''}\n`,
      );
    });
}
