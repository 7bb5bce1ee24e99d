import { messageOf } from "../../../lib/base/errors.ts";
import type { ListRequest, Page } from "../../../lib/service/control_protocol.ts";
import type { TableName } from "../../../lib/service/tables.ts";

/** Sorting a million rows is real work, so a listing rests this many times as long as it took. */
const REST_FACTOR = 20;

export interface Listing {
  readonly request: ListRequest;
  readonly page?: Page;
  readonly failure?: string;
}

/** The screen shows one part of a table at a time. */
export function slotOf(id: string, table: TableName): string {
  return `${table} ${id}`;
}

/** Fetches the rows of a table that are on the screen, with at most one question under way. */
export class Lister {
  listing: Listing | undefined;
  #wanted: ListRequest | undefined;
  #isBusy = false;
  #restsUntil = 0;
  readonly #list: (request: ListRequest) => Promise<Page> | undefined;
  readonly #announce: () => void;

  /** `list` returns nothing while the service is away. `announce` is called when newly wanted rows come. */
  constructor(list: (request: ListRequest) => Promise<Page> | undefined, announce: () => void) {
    this.#list = list;
    this.#announce = announce;
  }

  get isUnused(): boolean {
    return this.#wanted === undefined && !this.#isBusy;
  }

  want(request: ListRequest | undefined): void {
    this.#wanted = request;
    this.#fetch();
  }

  /** Rows that were wanted while the service was away do not wait for the rest to end. */
  async refresh(): Promise<void> {
    if (this.#wanted !== this.listing?.request || performance.now() >= this.#restsUntil) await this.#fetch();
  }

  async #fetch(): Promise<void> {
    const [request, started] = [this.#wanted, performance.now()];
    const answer = request && !this.#isBusy && this.#list(request);
    if (!answer) return;
    const isNew = request !== this.listing?.request;
    this.#isBusy = true;
    this.listing = await answer.then(
      (page) => ({ request, page }),
      (error) => ({ request, failure: messageOf(error) }),
    );
    this.#isBusy = false;
    this.#restsUntil = started + (performance.now() - started) * (this.listing.page ? REST_FACTOR : 1);
    if (isNew) this.#announce();
    if (this.#wanted !== request) await this.#fetch();
  }
}
