import { readFile } from 'node:fs/promises';
import { codeOf } from '../../shared/failure.js';
import { HttpError } from '../../shared/net/http.js';
import type { Route } from './http/route.js';

const BUILT = new URL('../dashboard/', import.meta.url);

const FILE_TYPES = {
  'index.html': 'text/html',
  'app.js': 'text/javascript',
  'style.css': 'text/css',
  'icon.svg': 'image/svg+xml',
};

/** Trusted Types make the browser refuse any string as markup, so a UID can only be text. */
const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ');

/** The dashboard's files hold no data, so they need no token. */
export const DASHBOARD_ROUTES: readonly Route[] = Object.entries(FILE_TYPES).map(
  ([name, type]) => ({
    method: 'GET',
    path: name === 'index.html' ? '/' : `/${name}`,
    async handle({ response }) {
      const body = await readBuilt(name);
      response.writeHead(200, {
        'Content-Type': `${type}; charset=utf-8`,
        'Content-Length': body.length,
        'Content-Security-Policy': POLICY,
        'Cache-Control': 'no-cache',
        'Referrer-Policy': 'no-referrer',
        'X-Content-Type-Options': 'nosniff',
      });
      response.end(body);
    },
  }),
);

async function readBuilt(name: string): Promise<Buffer> {
  try {
    return await readFile(new URL(name, BUILT));
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw error;
    throw new HttpError(404, `the dashboard's ${name} has not been built; run npm run build`);
  }
}
