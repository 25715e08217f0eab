/**
 * Each list goes from the lowest part to the highest, and a part may import only those before it.
 * docs/contributing/architecture.md says what the layers are for.
 */
const ORDERS = {
  '': ['shared/', 'rules/', '(master|local)/', 'cli/', 'test/'],
  'master/': [
    ...['token-file.ts', 'storage/', 'postgres/', 'queries/', 'backup/'],
    ...[
      'policy/',
      'ledger/',
      'grants/',
      'shares/',
      'agents/',
      'cluster/',
      'partitions/',
      'server.ts',
    ],
    ...['monitoring/', 'alerts/', 'portal/', 'admin/', 'dashboard/'],
    '(daemon|writer-thread).ts',
  ],
  'local/': [
    'gate.ts',
    ...['link/', 'spool/', 'grants/', 'accounts/', 'agent/'],
    ...['gate-wrappers.ts', 'shaping/', 'monitoring/', 'runtime.ts', 'worker-slots.ts'],
    ...['front-ends/', 'api/', 'library/', 'workers/'],
    '(daemon|worker).ts',
  ],
};

const layers = Object.entries(ORDERS).flatMap(([root, parts]) =>
  parts.slice(0, -1).map((part, place) => ({
    name: 'imports-a-higher-layer',
    from: { path: `^${root}${part}` },
    to: { path: `^${root}(${parts.slice(place + 1).join('|')})` },
  })),
);

const forbidden = [
  ...layers,
  { name: 'master-imports-agent', from: { path: '^master/' }, to: { path: '^local/' } },
  { name: 'agent-imports-master', from: { path: '^local/' }, to: { path: '^master/' } },
  {
    name: 'front-end-passes-the-gate',
    from: { path: '^local/(front-ends|api|library|shaping)/' },
    to: { path: '^local/(link|spool|grants|agent)/' },
  },
  // A part that is in no list would be free to import anything, so it must be given a place first.
  ...['master/', 'local/'].map((root) => ({
    name: 'part-has-no-layer',
    from: { path: `^${root}`, pathNot: `^${root}(${ORDERS[root].join('|')})` },
    to: {},
  })),
  { name: 'circle-of-files', from: {}, to: { circular: true } },
  { name: 'circle-of-folders', scope: 'folder', from: {}, to: { circular: true } },
];

export default {
  forbidden: forbidden.map((rule) => ({ ...rule, severity: 'error' })),
  options: {
    includeOnly: '^(cli|local|master|rules|shared|test)/',
    // An import of a type counts too, because a reader has to follow it.
    tsPreCompilationDeps: true,
  },
};
