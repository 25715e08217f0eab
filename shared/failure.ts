/** The operator can mend a Failure, so commands print its message alone, with no stack. */
export class Failure extends Error {}

export function messageOf(error: unknown): string {
  // When all addresses of a host fail, Node's error has no message of its own.
  if (error instanceof AggregateError && !error.message)
    return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : String(error);
}

export function codeOf(error: unknown): string | undefined {
  const code: unknown = error instanceof Error && 'code' in error ? error.code : undefined;
  return typeof code === 'string' ? code : undefined;
}
