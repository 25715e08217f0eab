// `weir master FILE` or `weir local FILE` for the demo, which holds the other end of standard
// input. If the demo is killed outright, that pipe closes, and the daemon cleans up in its place.
import type { Socket } from 'node:net';
import { dirname } from 'node:path';
import { isDemoFolder, removeFolder } from './files.js';

const folder = dirname(process.argv[3]!);

(process.stdin as Socket).resume().unref();
process.stdin.on('close', () => {
  // Each daemon does so, because one that is still starting may have made its folder again.
  if (isDemoFolder(folder)) removeFolder(folder);
  process.exit();
});

await import('../weir.js');
