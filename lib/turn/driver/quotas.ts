/** The most allocations at once; 0 for no limit. */
export interface QuotaLimits {
  readonly perUser: number;
  readonly total: number;
}

/** The allocations of this server, by account. It has an entry for each, so the relay ports bound it. */
export class Quotas {
  readonly accountsById: Map<number, string> = new Map();
  readonly #counts = new Map<string, number>();

  hasRoom(account: string, { perUser, total }: QuotaLimits): boolean {
    return this.accountsById.size < (total || Infinity) &&
      (this.#counts.get(account) ?? 0) < (perUser || Infinity);
  }

  add(id: number, account: string): void {
    this.accountsById.set(id, account);
    this.#counts.set(account, (this.#counts.get(account) ?? 0) + 1);
  }

  /** Returns whose it was. */
  remove(id: number): string | undefined {
    const account = this.accountsById.get(id);
    if (account === undefined) return undefined;
    this.accountsById.delete(id);
    const left = (this.#counts.get(account) ?? 1) - 1;
    if (left > 0) this.#counts.set(account, left);
    else this.#counts.delete(account);
    return account;
  }
}
