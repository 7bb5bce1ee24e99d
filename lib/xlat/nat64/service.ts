import { messageOf } from "../../base/errors.ts";
import { watchNetwork } from "../../os/network_watch.ts";
import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { type GatewayPlan, startGateway } from "../gateway/gateway.ts";
import { type LoggedBinding, NaptKeeper } from "../napt/keeper.ts";
import { type PcpPlan, withPcp } from "../pcp/plan.ts";
import { HostSetup, type Nat64Host } from "./host_setup.ts";
import type { Nat64Config } from "./settings.ts";

export type Nat64Plan = GatewayPlan & Nat64Host & {
  readonly config: Nat64Config;
  readonly pcp?: PcpPlan;
  logBinding(binding: LoggedBinding): void;
};

/** A gateway, with the table that outlasts its plans and the host's rules around it. */
export function startNat64(plan: Nat64Plan): Promise<Service<Nat64Plan>> {
  return UndoList.building(async (undo) => {
    const host = new HostSetup();
    undo.add(() => host.undo());
    host.check(plan);
    const keeper = new NaptKeeper(
      plan.config.rules.napt.policy,
      plan.tun,
      (binding) => plan.logBinding(binding),
    );
    undo.add(() => keeper.stop());
    const onLiveTable = ({ config, ...rest }: Nat64Plan): GatewayPlan => ({
      ...rest,
      config: { ...config, rules: { ...config.rules, napt: keeper.tableFor(config.rules.napt.policy) } },
    });

    // The device's name is ours before the tables take it, and no traffic is routed in before they guard it.
    const gateway = await startGateway({ ...onLiveTable(plan), routes: undefined });
    undo.add(() => gateway.stop());
    undo.add(watchNetwork(() => {
      try {
        host.apply(plan);
      } catch (error) {
        log.error`cannot follow a change of the network: ${messageOf(error)}`;
      }
    }));
    host.apply(plan);
    gateway.reload(onLiveTable(plan));
    keeper.begin();

    const translator: Service<Nat64Plan> = {
      ...gateway,
      summary: () => `${gateway.summary()} uplinks=${host.uplinks.join()}`,
      details: () => ({ ...gateway.details(), uplinks: host.uplinks, ...keeper.details() }),
      counters: () => ({ ...gateway.counters(), dropFromUplink: host.refused }),
      stop: () => undo.run(),
      reload(next) {
        const live = onLiveTable(next);
        refuseChanges(plan, next, ["tun"]);
        host.check(next);
        try {
          host.apply(next);
          gateway.reload(live);
        } catch (error) {
          host.apply(plan);
          throw error;
        }
        keeper.apply((plan = next).config.rules.napt.policy);
      },
    };
    return await withPcp(translator, keeper, plan);
  });
}
