// A CE that is there only while it is provisioned. Its counters go on from one spell to the next.
import type { Service } from "../../service/lifecycle.ts";
import { XLAT_COUNTERS } from "../counters.ts";
import { type RoutedCePlan, startRoutedCe } from "../softwire/ce_service.ts";

export class Router {
  service: Service<RoutedCePlan> | undefined;
  plan: RoutedCePlan | undefined;
  readonly #fail: (error: Error) => void;
  #earlier: Record<string, number> = XLAT_COUNTERS.read([]);

  constructor(fail: (error: Error) => void) {
    this.#fail = fail;
  }

  /** A reload keeps the sessions that still fit, but cannot turn NAPT on or off. */
  async follow(plan: RoutedCePlan): Promise<void> {
    const hasNapt = (of: RoutedCePlan | undefined): boolean => of?.config.rules.share.napt !== undefined;
    if (hasNapt(plan) !== hasNapt(this.plan)) await this.stop();
    if (this.service) return this.reload(plan);
    const service = await startRoutedCe(plan);
    [this.service, this.plan] = [service, plan];
    service.failure.then((error) => error && this.service === service && this.#fail(error));
  }

  /** For one that runs. It takes the plan whole, or throws and keeps the old one. */
  reload(plan: RoutedCePlan): void {
    this.service?.reload(plan);
    this.plan = plan;
  }

  async stop(): Promise<void> {
    const { service } = this;
    this.#earlier = this.counters();
    this.service = this.plan = undefined;
    await service?.stop();
  }

  counters(): Record<string, number> {
    const totals = { ...this.#earlier };
    for (const [name, count] of Object.entries(this.service?.counters() ?? {})) {
      totals[name] = (totals[name] ?? 0) + count;
    }
    return totals;
  }
}
