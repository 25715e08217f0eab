import { basicCredentials, headerValue, uidOf } from '../../../local/front-ends/http/identity.js';
import type { UidSource } from '../../../shared/config/types.js';
import { detached } from '../../../shared/text/words.js';
import { canonicalUid } from '../../../shared/uid.js';

/** This reads the user from the head of a plain HTTP request, as a proxy would. */
export function loginIn(head: string, source: UidSource): string | undefined {
  if (source.from === 'basic' && !/authorization:/i.test(head)) return undefined;
  // What follows the last line's end may have been cut off.
  const [request = '', ...lines] = head.split(/\r?\n/).slice(0, -1);
  const rawHeaders = lines.flatMap((line) => {
    const colon = line.indexOf(':');
    return colon < 0 ? [] : [line.slice(0, colon), line.slice(colon + 1).trim()];
  });
  const toProxy = source.from === 'basic' ? headerValue(rawHeaders, 'proxy-authorization') : '';
  const login =
    basicCredentials(toProxy)?.name ?? uidOf({ url: request.split(' ')[1], rawHeaders }, source);
  return login ? canonicalUid(detached(login)) : undefined;
}
