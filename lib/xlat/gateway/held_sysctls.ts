import { openRunDirectory } from "../../service/directories.ts";
import { changeSysctls, type SysctlChange } from "../../service/sysctl_journal.ts";

/** Settings that are asked for again and again. The journal undoes all when its last user leaves, so one hold is enough. */
export class HeldSysctls {
  #release: (() => void) | undefined;

  /** The first call takes a hold even if nothing is to change, so that no other service puts the settings back. */
  ensure(plan: () => SysctlChange): void {
    if (this.#release && plan().apply.length === 0) return;
    const release = changeSysctls(openRunDirectory(), plan);
    this.#release?.();
    this.#release = release;
  }

  release(): void {
    this.#release?.();
    this.#release = undefined;
  }
}
