import { setImmediate } from 'node:timers/promises';
import { Command, InvalidArgumentError } from 'commander';
import { addCounts, simulate } from './simulate.js';

const PROGRESS_EVERY_SEEDS = 500;

function wholeNumber(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('Expected a whole number from 1 to 999999999.');
}

const { seeds, from, verbose, workers } = new Command('npm run sim --')
  .description('Runs the production servers and agents under seeded faults.')
  .option('--seeds <count>', 'how many seeds to run', wholeNumber, 200)
  .option('--from <seed>', 'the first seed', wholeNumber, 1)
  .option('--verbose', 'print every message, log line and fault')
  .option('--workers', 'three agents of two workers, with a zone that holds across them')
  .parse()
  .opts<{ seeds: number; from: number; verbose?: true; workers?: true }>();

const totals = new Map<string, number>();
let failures = 0;
for (let done = 1; done <= seeds; done++) {
  const outcome = simulate(from + done - 1, verbose && console.log, workers);
  addCounts(totals, outcome);
  if (outcome.failure) {
    failures++;
    console.log(outcome.failure);
  }
  if (done % PROGRESS_EVERY_SEEDS === 0) console.log(`${done} seeds, ${failures} failed`);
  // Closed databases are freed between turns of the event loop.
  await setImmediate();
}

for (const what of [...totals.keys()].sort()) {
  console.log(`${String(totals.get(what)).padStart(10)}  ${what}`);
}
const cpuMs = Math.round(process.cpuUsage().user / 1000 / seeds);
console.log(`${seeds} seeds from ${from}: ${failures} failed, ${cpuMs} ms of CPU a seed`);
process.exitCode = failures > 0 ? 1 : 0;
