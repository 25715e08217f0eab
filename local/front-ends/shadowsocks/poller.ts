import { setTimeout as pause } from 'node:timers/promises';
import type { ShadowsocksConfig } from '../../../shared/config/types.js';
import { messageOf } from '../../../shared/failure.js';
import { formatEndpoint } from '../../../shared/net/address.js';
import type { FrontEnd, WatchedContext } from '../front-end.js';
import { Manager } from './manager.js';
import { PortSockets } from './port-sockets.js';
import { ManagedPorts } from './ports.js';

const POLL_MS = 250;

/** The ss-manager need not be running yet. */
export function startShadowsocks(
  { manager, dst }: ShadowsocksConfig,
  context: WatchedContext,
): FrontEnd {
  const name = formatEndpoint(manager);
  const log = context.log.child({ manager: name });
  const sockets = context.liveCut && new PortSockets(manager, dst, context.liveCut);
  const ports = new ManagedPorts(name, dst, new Manager(manager), {
    gate: context.gate,
    log,
    sockets,
  });
  let stopped = false;
  let known = new Set<string>();

  context.watch.add(`shadowsocks ${name}`, {
    problem() {
      const [cause] = context.gate.full ? ['the agent can keep no more usage now'] : known;
      return (
        cause && `Not every port of ss-manager ${name} is being counted and limited: ${cause}.`
      );
    },
  });

  async function run(): Promise<void> {
    for (; !stopped; await pause(POLL_MS)) {
      // ss-manager keeps its totals meanwhile, and without rules no port can be judged.
      if (!context.gate.ready || context.gate.full) continue;
      const faults = new Set((await ports.poll().catch((error) => [error])).map(messageOf));
      for (const fault of faults) if (!known.has(fault)) log.error(`ss-manager: ${fault}`);
      if (faults.size === 0 && known.size > 0) log.info('ss-manager is in order again');
      known = faults;
    }
  }

  const running = run();
  return {
    close() {
      stopped = true;
      sockets?.pacer.stop();
      return running;
    },
  };
}
