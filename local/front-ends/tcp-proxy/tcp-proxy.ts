import type { TcpProxyConfig } from '../../../shared/config/types.js';
import type { FrontEnd, FrontEndContext } from '../front-end.js';
import { dial } from '../relay/dial.js';
import { Listener } from '../relay/listener.js';
import { TIMEOUTS, type Timeouts } from '../relay/timeouts.js';
import { Tunnel, type Opening } from '../relay/tunnel.js';

/** Relays every connection to one upstream. TCP cannot give a reason, so a refusal is a close. */
export function startTcpProxy(
  config: TcpProxyConfig,
  context: FrontEndContext,
  timeouts: Timeouts = TIMEOUTS,
): Promise<FrontEnd> {
  const opening: Opening = { connect: (signal) => dial(config.upstream, signal) };
  return new Listener('tcp_proxy', config, context, timeouts).start(async () => (client) => {
    new Tunnel(client, opening).open({ uid: config.uid ?? client.addressUid, dst: config.dst });
  });
}
