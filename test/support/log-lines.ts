export interface Logged {
  atMs: number;
  /** The client's address or, in Weir's own formats, any UID. */
  uid: string;
  host: string;
  path: string;
  down: number;
}

const ID = '0123456789abcdef'.repeat(2);
const AGENT = 'Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0';

const seconds = (atMs: number) => (atMs / 1000).toFixed(3);

function commonTime(atMs: number) {
  const [, day, month, year, time] = new Date(atMs).toUTCString().split(' ');
  return `[${day}/${month}/${year}:${time} +0000]`;
}

const common = ({ atMs, uid, path, down }: Logged) =>
  `${uid} - - ${commonTime(atMs)} "GET ${path} HTTP/1.1" 200 ${down}`;

const stamp = ({ uid, host }: Logged) =>
  Buffer.from(JSON.stringify([ID, uid, host])).toString('base64url');

const caddy = ({ atMs, uid, host, path, down }: Logged, headers: string, stamped: string) =>
  `{"level":"info","ts":${seconds(atMs)},"logger":"http.log.access","msg":"handled request","request":{"remote_ip":${JSON.stringify(uid)},"remote_port":"41342","proto":"HTTP/1.1","method":"GET","host":"${host}","uri":"${path}"${headers}},"bytes_read":0,"user_id":"","duration":0.000929675,"size":${down},"status":200,"resp_headers":{"Server":["Caddy"],"Content-Type":["image/jpeg"]${stamped}}}`;

/** One request as each log writes it. The tests with real proxies check the real lines. */
export const LOG_LINES = {
  common,
  combined: (one: Logged) => `${common(one)} "https://${one.host}/" "${AGENT}"`,
  vhost: (one: Logged) => `${one.host}:443 ${common(one)} "-" "${AGENT}"`,
  squid: ({ atMs, uid, host, path, down }: Logged) =>
    `${seconds(atMs)}    180 ${uid} TCP_MISS/200 ${down} GET http://${host}${path} - HIER_DIRECT/192.0.2.1 image/jpeg`,
  caddy: (one: Logged) => caddy(one, `,"headers":{"User-Agent":["${AGENT}"],"Accept":["*/*"]}`, ''),
  'weir-nginx': ({ atMs, uid, host, down }: Logged) =>
    `weir1 ${seconds(atMs)} 200 ${down} 80 "-" "${ID} 80 text ${host} ${ID} ${uid}"`,
  'weir-squid': (one: Logged) =>
    `weir-squid1 ${seconds(one.atMs)} TCP_MISS ${one.down + 200} 200 80 80 ${stamp(one)}`,
  'weir-caddy': (one: Logged) => caddy(one, '', `,"X-Weir-Stamp":["${stamp(one)}"]`),
};

export type LogFormat = keyof typeof LOG_LINES;
