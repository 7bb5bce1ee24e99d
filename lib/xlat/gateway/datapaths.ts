// A device's two datapaths: the workers always, and before them the kernel where it is wanted and can be had.
import { NatkitError } from "../../base/errors.ts";
import { linkIndex } from "../../os/rtnetlink.ts";
import type { TunDevice } from "../../os/tun.ts";
import { log } from "../../service/log.ts";
import { KernelDatapath, NotCovered } from "../kernel/datapath.ts";
import { type DatapathSettings, UserspaceDatapath } from "../userspace/datapath.ts";

export interface DatapathPlan extends DatapathSettings {
  /** `auto` falls back to userspace where `kernel` fails. */
  readonly datapath: "auto" | "kernel" | "userspace";
}

export class Datapaths {
  readonly kernel: KernelDatapath;
  readonly userspace: UserspaceDatapath;
  /** Why `auto` last fell back, so that a reload does not say it again. */
  #reason: string | undefined;

  constructor(device: TunDevice, plan: DatapathPlan) {
    this.kernel = new KernelDatapath(linkIndex(device.name));
    try {
      this.#configureKernel(plan);
      this.userspace = new UserspaceDatapath(device, plan);
    } catch (error) {
      this.kernel.close();
      throw error;
    }
  }

  /** If it throws, both are as they were. */
  reconfigure(plan: DatapathPlan): void {
    this.#configureKernel(plan);
    this.userspace.reconfigure(plan);
  }

  stop(): Promise<void> {
    this.kernel.close();
    return this.userspace.stop();
  }

  #configureKernel({ datapath, config, explain }: DatapathPlan): void {
    if (datapath === "userspace" || explain !== undefined) return this.kernel.detach();
    try {
      this.kernel.attach(config);
      this.#reason = undefined;
    } catch (cause) {
      if (!(cause instanceof NatkitError)) throw cause;
      if (datapath === "kernel") {
        throw new NatkitError(cause.code, `--datapath kernel: ${cause.message}`, cause.remedy, { cause });
      }
      this.kernel.detach();
      if (cause.message === this.#reason) return;
      this.#reason = cause.message;
      if (cause instanceof NotCovered) log.info`translating in userspace: ${cause.message}`;
      else log.warn`translating in userspace, which is slower: ${cause.message}. ${cause.remedy}`;
    }
  }
}
