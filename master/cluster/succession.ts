// These rules decide who may take a vacant etcd lease, and how soon.
import type { ServerInstance } from './parts.js';
import type { Peer } from './peer.js';

/** A turn is longer than a server takes to notice a vacancy and claim it. */
const TURN_MS = 500;
/** A member that has restarted has the counters but not the grants, so the others go first. */
const RESTARTED_WAIT_MS = 2000;

export function claimDelayMs(
  self: ServerInstance,
  members: readonly ServerInstance[],
  peers: readonly Peer[],
): number {
  const running = (run: string | undefined): boolean =>
    members.length === 0 || members.some((member) => member.run === run);
  // Once it has copied from every member, a server has all that is still to be had.
  const copiedAll = peers.every(
    ({ server, receiver }) =>
      receiver?.caughtUp || !members.some(({ index }) => index === server.index),
  );
  if (!copiedAll && !members.some(({ store }) => store === self.store)) return Infinity;
  const before = peers.filter(
    ({ server, status }) =>
      status && server.index < self.index && (running(status.run) || !running(self.run)),
  );
  return (running(self.run) ? 0 : RESTARTED_WAIT_MS) + before.length * TURN_MS;
}

/** A member stays while it is waited for. A server joins once it is in step. */
export function wantedMembers(
  self: ServerInstance,
  members: readonly ServerInstance[],
  peers: readonly Peer[],
  holdsLease: boolean,
): ServerInstance[] {
  const followers = peers.flatMap(({ sender }) => {
    if (!sender?.follower || !sender.awaited) return [];
    const stays = members.some(({ run }) => run === sender.follower?.run);
    return stays || (holdsLease && sender.inStep) ? [sender.follower] : [];
  });
  return [self, ...followers].sort((a, b) => a.index - b.index);
}
