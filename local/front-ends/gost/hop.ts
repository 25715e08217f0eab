import * as v from 'valibot';
import { HttpError } from '../../../shared/net/http.js';
import { addressOfHop } from '../http/forwarded.js';
import { queryValue } from '../http/identity.js';
import { Text } from './decisions.js';

/** `client` is the id that the auther gave, and `src` the client's address and port. */
export const HopRequest = v.object({ client: Text, src: Text });

/**
 * This answers GOST's hop plugin with a node that logs in to the agent's `forward_proxy` under the
 * user's name. That is the only way in which GOST can pass a name on. The address and the password
 * come from GOST's own URL, so this route gives no secret away.
 */
export function nodeFor({ client, src }: v.InferOutput<typeof HopRequest>, url: string): object {
  const [addr, password] = [queryValue(url, 'to'), queryValue(url, 'password')];
  if (!addr || !password) throw new HttpError(400, "the hop's URL needs to= and password=");
  const username = client || addressOfHop(src);
  if (!username) throw new HttpError(400, 'GOST named neither a user nor an address');
  // A Basic login could not carry a name with a colon, such as an IPv6 address.
  const connector = { type: 'socks5', auth: { username, password }, metadata: { notls: true } };
  return { name: 'weir', addr, connector, dialer: { type: 'tcp' } };
}
