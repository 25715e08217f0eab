import { createRequire } from 'node:module';
import type Koffi from 'koffi';
import { Failure } from './failure.js';

/** koffi calls the C library, for the few system calls that Node does not offer. */
export function loadKoffi(): typeof Koffi {
  try {
    return createRequire(import.meta.url)('koffi') as typeof Koffi;
  } catch {
    throw new Failure('the optional package koffi is not installed, or does not load here');
  }
}
