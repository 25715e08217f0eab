import { Command } from 'commander';
import { formatBytes } from '../../shared/bytes.js';
import { loadMasterConfig } from '../../shared/config/master.js';
import { print } from '../output.js';
import { ProgressLine } from '../progress.js';

export function copyLedgerCommand(): Command {
  return new Command('copy-ledger')
    .description('copy a ledger between SQLite and PostgreSQL, while its masters are stopped')
    .argument('<from>', "the master's config that names the ledger")
    .argument('<to>', "a master's config that names an empty one")
    .addHelpText('after', '\nExample:\n  weir copy-ledger master.conf master-postgres.conf')
    .action(async (fromFile: string, toFile: string) => {
      const [from, to] = [loadMasterConfig(fromFile).config, loadMasterConfig(toFile).config];
      const { copyLedger } = await import('../../master/backup/copy-ledger.js');
      const line = new ProgressLine();
      const copied = await copyLedger(from, to, ({ stage, rows, of }) =>
        line.show(stage, rows / of),
      ).finally(() => line.clear());
      await print(
        `Copied ${copied.rows} rows, and checked their totals: ${formatBytes(copied.siteBytes)} on all sites, ` +
          `and ${formatBytes(copied.accountBytes)} charged to accounts, of which ${copied.accounts} are in use.\n` +
          `Start the masters with ${toFile}. The old ledger is unchanged; start no master on it.\n`,
      );
    });
}
