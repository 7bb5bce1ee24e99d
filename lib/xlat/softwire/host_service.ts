import type { Service } from "../../service/lifecycle.ts";
import { UndoList } from "../../service/undo_list.ts";
import { type Gateway, type GatewayPlan, startGateway } from "../gateway/gateway.ts";

/** What a mode needs of its host besides a device and plain routes. */
export interface HostSetup<Plan> {
  /** Makes the host fit the plan, whether it fits an earlier one or none. */
  apply(plan: Plan): void;
  undo(): void;
}

/** A gateway that keeps its host set up through reloads. */
export function startWithHost<Plan extends GatewayPlan>(
  plan: Plan,
  setUp: (device: Gateway["device"]) => HostSetup<Plan>,
): Promise<Service<Plan>> {
  return UndoList.building(async (undo) => {
    const gateway = await startGateway(plan);
    undo.add(() => gateway.stop());
    const host = setUp(gateway.device);
    undo.add(() => host.undo());
    host.apply(plan);
    return {
      ...gateway,
      stop: () => undo.run(),
      reload(next) {
        gateway.reload(next);
        try {
          host.apply(next);
        } catch (error) {
          gateway.reload(plan);
          host.apply(plan);
          throw error;
        }
        plan = next;
      },
    };
  });
}
