// Headers are lists of names and values in turn, which keeps their order, case and repeats.

/** A pattern for any number of well-formed header lines, each after its line break. */
export const FIELD_LINES = /(?:\r\n[\w!#$%&'*+.^`|~-]+:[\t -~\x80-\xff]*)*/.source;

/** These headers concern one connection only, so the proxy writes its own for the next. */
const HOP_BY_HOP = [
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
];

/** `Upgrade` protocols that go on to carry requests, for hosts that Weir would never see. */
export const HIDES_REQUESTS = /\b(h2c?|http|tls)\b/i;

/** Makes a function that copies a message's end-to-end headers, less those named here in lower case. */
export function headerFilter(...dropped: string[]): (headers: readonly string[]) => string[] {
  const names = new Set([...HOP_BY_HOP, ...dropped]);
  return (headers) => {
    const kept: string[] = [];
    let listed = '';
    for (let i = 0; i < headers.length; i += 2) {
      const name = headers[i]!.toLowerCase();
      const value = headers[i + 1]!;
      if (!names.has(name)) kept.push(headers[i]!, value);
      else if (name === 'connection' && value !== 'keep-alive') listed += `,${value}`;
    }
    return listed ? withoutListed(kept, listed) : kept;
  };
}

/** The text between `from` and `to` must match `FIELD_LINES`. */
export function parseFields(text: string, from: number, to: number): string[] {
  const headers: string[] = [];
  for (let at = from; at < to;) {
    const colon = text.indexOf(':', at);
    const lineEnd = text.indexOf('\r', colon);
    const end = lineEnd < 0 ? to : lineEnd;
    headers.push(text.slice(at + 2, colon), withoutBlanks(text, colon + 1, end));
    at = end;
  }
  return headers;
}

/** `trim` is not used, because it would take the byte A0 from the end of a UTF-8 character. */
function withoutBlanks(text: string, start: number, end: number): string {
  while (start < end && text.charCodeAt(start) <= 0x20) start++;
  while (end > start && text.charCodeAt(end - 1) <= 0x20) end--;
  return text.slice(start, end);
}

export function formatFields(headers: readonly string[]): string {
  let text = '';
  for (let i = 0; i < headers.length; i += 2) text += `${headers[i]}: ${headers[i + 1]}\r\n`;
  return text;
}

function withoutListed(headers: readonly string[], connection: string): string[] {
  const listed = new Set(connection.toLowerCase().split(/[\s,]+/));
  // Without its length, a body could be taken for the next message.
  listed.delete('content-length');
  return withoutHeaders(headers, listed);
}

export function withoutHeaders(headers: readonly string[], lowerNames: Set<string>): string[] {
  return headers.filter((_, i) => !lowerNames.has(headers[i - (i % 2)]!.toLowerCase()));
}
