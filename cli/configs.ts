// A master's config and an agent's lie in one folder, and are easily given in each other's place.
import { statSync } from 'node:fs';
import { loadAgentConfig } from '../shared/config/agent.js';
import type { Loaded } from '../shared/config/directives.js';
import { loadMasterConfig } from '../shared/config/master.js';
import type { AgentConfig, MasterConfig } from '../shared/config/types.js';
import { Failure } from '../shared/failure.js';

export function loadForMaster(file: string): Loaded<MasterConfig> {
  const hint = `this looks like an agent's config; give it to "weir local", or to --local`;
  return loadOrHint(file, loadMasterConfig, loadAgentConfig, hint);
}

export function loadForAgent(file: string): Loaded<AgentConfig> {
  const hint = `this looks like a master's config; give it to "weir master", or to -c`;
  return loadOrHint(file, loadAgentConfig, loadMasterConfig, hint);
}

function loadOrHint<Result>(
  file: string,
  load: (file: string) => Result,
  loadOther: (file: string) => unknown,
  hint: string,
): Result {
  try {
    return load(file);
  } catch (error) {
    if (!(error instanceof Failure) || !suits(file, loadOther)) throw error;
    throw new Failure(`${error.message}\n${file}: ${hint}`);
  }
}

function suits(file: string, load: (file: string) => unknown): boolean {
  try {
    // A pipe can be read only once.
    return statSync(file).isFile() && !!load(file);
  } catch {
    return false;
  }
}
