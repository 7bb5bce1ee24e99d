/** A service's counters. Each has a name, a line of explanation, and a place in a `Float64Array`. */
export class CounterSet<Name extends string> {
  readonly descriptions: Readonly<Record<Name, string>>;
  readonly names: readonly Name[];
  /** Where each counter is in an array from `allocate`. */
  readonly index: Readonly<Record<Name, number>>;

  constructor(descriptions: Readonly<Record<Name, string>>) {
    this.descriptions = descriptions;
    this.names = Object.keys(descriptions) as Name[];
    this.index = this.#byName((index) => index);
  }

  /** Values for one thread to write and any thread to read, so that reading never makes a writer wait. */
  allocate(): Float64Array {
    return new Float64Array(new SharedArrayBuffer(this.names.length * Float64Array.BYTES_PER_ELEMENT));
  }

  /** The totals over every thread's values. */
  read(threads: readonly Float64Array[]): Record<Name, number> {
    return this.#byName((index) => threads.reduce((total, values) => total + values[index], 0));
  }

  #byName(valueAt: (index: number) => number): Record<Name, number> {
    return Object.fromEntries(this.names.map((name, index) => [name, valueAt(index)])) as Record<
      Name,
      number
    >;
  }
}
