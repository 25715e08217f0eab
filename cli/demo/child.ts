// The demo runs each daemon through this script, and holds the other end of its standard input. If
// the demo is killed, that pipe closes, and the daemon removes the demo's folder in its place.
import type { Socket } from 'node:net';
import { dirname } from 'node:path';
import { isDemoFolder, removeFolder } from './files.js';

const folder = dirname(process.argv[3]!);

(process.stdin as Socket).resume().unref();
process.stdin.on('close', () => {
  // Each daemon removes the folder, because one that is still starting may have made it again.
  if (isDemoFolder(folder)) removeFolder(folder);
  process.exit();
});

await import('../weir.js');
