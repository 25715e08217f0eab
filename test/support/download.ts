import { get } from 'node:http';

export interface Download {
  status: number;
  /** Body bytes of a 200; a refusal's page is not payload. */
  bytes: number;
  complete: boolean;
  retryAfter?: string;
}

/**
 * Fetches a URL on a connection of its own, and says how much arrived even if it was cut. For a
 * forward proxy, `url` is the proxy and `target` what to ask it for.
 */
export function download(
  url: string,
  onData?: (bytes: number) => void,
  target?: string,
  headers?: Record<string, string>,
) {
  return new Promise<Download>((resolve, reject) => {
    let answered = false;
    get(url, { agent: false, headers, ...(target && { path: target }) }, (response) => {
      answered = true;
      const status = response.statusCode!;
      let bytes = 0;
      response.on('data', (chunk: Buffer) => {
        if (status !== 200) return;
        bytes += chunk.length;
        onData?.(bytes);
      });
      response.on('error', () => {});
      response.on('close', () => {
        const { complete, headers } = response;
        resolve({ status, bytes, complete, retryAfter: headers['retry-after'] });
      });
    }).on('error', (error) => answered || reject(error));
  });
}

export function totalBytes(downloads: Download[]) {
  return downloads.reduce((sum, { bytes }) => sum + bytes, 0);
}
