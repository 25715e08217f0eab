// The tests that are quick enough to run between edits. They start no process, so nothing is built.
import { defineConfig } from 'vitest/config';
import all from '../vitest.config.js';

export default defineConfig({
  test: {
    ...all.test,
    include: ['test/unit/**/*.test.ts', 'test/sim/*.test.ts'],
    env: { WEIR_QUICK: '1' },
  },
});
