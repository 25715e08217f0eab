// These are the tests that are quick enough to run between edits.
import { defineConfig } from 'vitest/config';
import all from '../vitest.config.js';

export default defineConfig({
  test: { ...all.test, include: ['test/unit/**/*.test.ts', 'test/sim/{quick,scripted}.test.ts'] },
});
