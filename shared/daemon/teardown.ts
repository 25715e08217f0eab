/** Parts close in the reverse order of their start, when a daemon stops or fails to start. */
export class Teardown {
  private readonly steps: (() => unknown)[] = [];

  /** If `start` throws, whatever it had started is closed. */
  static async guard<Result>(start: (teardown: Teardown) => Promise<Result>): Promise<Result> {
    const teardown = new Teardown();
    try {
      return await start(teardown);
    } catch (error) {
      await teardown.run();
      throw error;
    }
  }

  add<Part extends { close(): unknown }>(part: Part): Part {
    this.steps.push(() => part.close());
    return part;
  }

  defer(step: () => unknown): void {
    this.steps.push(step);
  }

  async run(): Promise<void> {
    for (const step of this.steps.splice(0).reverse()) await step();
  }
}
