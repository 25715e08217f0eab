import { fileURLToPath } from 'node:url';

/** Other programs start `weir` by this full path, because their PATH may lack it. */
export const WEIR_SCRIPT = fileURLToPath(new URL('./weir.js', import.meta.url));
