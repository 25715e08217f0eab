export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

/** The size is rounded down, so that usage short of a limit never reads as the limit. */
export function formatBytes(bytes: number): string {
  const unit = UNITS.findLastIndex((_, power) => power === 0 || bytes >= KIB ** power);
  const value = bytes / KIB ** unit;
  return `${Math.floor(value * 100 + 1e-6) / 100} ${UNITS[unit]}`;
}
