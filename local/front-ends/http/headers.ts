// Headers are lists of names and values in turn, which keeps their order, case and repeats.

/** This pattern matches a header's name. */
export const TOKEN = /[\w!#$%&'*+.^`|~-]+/.source;

/** This pattern matches any number of well-formed header lines, each after its line break. */
export const FIELD_LINES = `(?:\r\n${TOKEN}:[^\\0\r\n]*)*`;

/** Matches a line that some parser could take for a header that frames the body. */
export const NAMES_FRAMING = /^\W*(?:content-length|transfer-encoding)(?![\w-])/i;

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
  const names = new Set([...HOP_BY_HOP, 'content-length', ...dropped].flatMap(spellings));
  // The length itself passes, but no other spelling that a site might take for it.
  names.delete('content-length');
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

/** CGI reads `X_Real_IP` as `X-Real-IP`, and PHP `X.Real.IP` too, so a name is dropped in each form. */
function spellings(name: string): string[] {
  const at = name.search(/[-_.]/);
  if (at < 0) return [name];
  const start = name.slice(0, at);
  return spellings(name.slice(at + 1)).flatMap((rest) =>
    [...'-_.'].map((mark) => start + mark + rest),
  );
}

/** The text between `from` and `to` must match `FIELD_LINES`, and a line break must follow. */
export function parseFields(text: string, from: number, to: number): string[] {
  const headers: string[] = [];
  for (let at = from; at < to;) {
    const colon = text.indexOf(':', at);
    const end = text.indexOf('\r', colon);
    headers.push(text.slice(at + 2, colon), withoutBlanks(text, colon + 1, end));
    at = end;
  }
  return headers;
}

/** `trim` is not used, because it would take the byte A0 from the end of a UTF-8 character. */
function withoutBlanks(text: string, start: number, end: number): string {
  while (start < end && isBlank(text.charCodeAt(start))) start++;
  while (end > start && isBlank(text.charCodeAt(end - 1))) end--;
  return text.slice(start, end);
}

function isBlank(code: number): boolean {
  return code === 0x20 || code === 0x09;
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
  return headers.filter((_, i) => !listed.has(headers[i - (i % 2)]!.toLowerCase()));
}
