import { shown } from '../shared/text/words.js';
import { splitDst, splitPattern, withoutPort } from './dst.js';

/** The result says why a valid DST may not match what was meant, and follows the DST's name. */
export function warningAboutPattern(written: string, unit: string): string | undefined {
  if (/^[a-z\d*][a-z\d.-]*\*?$/.test(written)) return undefined;
  const { stem, openStart, openEnd } = splitPattern(written);
  const [host, path] = splitDst(stem);
  const openHostEnd = openEnd && !path;
  if (/^[a-z]+:\/\//i.test(stem)) return 'never matches: a DST starts with the host, not a scheme';
  if (!openStart && host === '') return 'never matches: a DST starts with a host, or with *';
  if (!openStart && host.startsWith('.')) return `never matches; for subdomains write *${unit}`;
  if (/[\s,;]/.test(host)) return 'matches no host name: a rule has one DST, without punctuation';
  if (openHostEnd && /\..*:\d*$/.test(host))
    return 'never matches: hosts are compared without port';
  if (/^[\d.]+\/\d\d?$/.test(written)) return 'is an address and a path, not a range of addresses';
  if (path.includes('?')) return 'has a query, but paths are compared without one';
  if (!openHostEnd && !host.endsWith(']') && withoutPort(host) !== host) {
    return `is read as ${shown(unit)}: hosts are compared without port`;
  }
  const labels = host.split('.');
  const cutLabels = (openStart ? labels[0]! : '') + (openHostEnd ? labels.at(-1)! : '');
  if (/[^ -~]/.test(cutLabels)) {
    return `is read as ${shown(unit)}: hosts are compared in punycode, so put a dot next to the *`;
  }
  return undefined;
}
