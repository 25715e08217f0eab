/** Each callback waits for a rising number to reach its level. They run in the order added. */
export class Barrier {
  private readonly waiting: { level: number; done: () => void }[] = [];

  /** `level` must be no lower than any before it. */
  add(level: number, done: () => void): void {
    this.waiting.push({ level, done });
  }

  reach(level: number): void {
    const blocked = this.waiting.findIndex((one) => one.level > level);
    for (const { done } of this.waiting.splice(0, blocked < 0 ? Infinity : blocked)) done();
  }
}
