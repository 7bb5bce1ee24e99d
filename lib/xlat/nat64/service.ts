import type { Service } from "../../service/lifecycle.ts";
import { UndoList } from "../../service/undo_list.ts";
import { type GatewayPlan, startGateway } from "../gateway/gateway.ts";
import { type LoggedBinding, NaptKeeper } from "../napt/keeper.ts";
import { type PcpPlan, withPcp } from "../pcp/plan.ts";
import { checkHost, type Nat64Host, Nat64HostSetup } from "./host_setup.ts";
import type { Nat64Config } from "./settings.ts";

export type Nat64Plan = GatewayPlan & Nat64Host & {
  readonly config: Nat64Config;
  readonly pcp?: PcpPlan;
  logBinding(binding: LoggedBinding): void;
};

/** A gateway, with the table that outlasts its plans and the host's rules around it. */
export function startNat64(plan: Nat64Plan): Promise<Service<Nat64Plan>> {
  return UndoList.building(async (undo) => {
    checkHost(plan);
    const keeper = new NaptKeeper(
      plan.config.rules.napt.policy,
      plan.tun,
      (binding) => plan.logBinding(binding),
    );
    undo.add(() => keeper.stop());
    const onLiveTable = ({ config, ...rest }: Nat64Plan): Nat64Plan => ({
      ...rest,
      config: { ...config, rules: { ...config.rules, napt: keeper.tableFor(config.rules.napt.policy) } },
    });

    let host!: Nat64HostSetup;
    const gateway = await startGateway<Nat64Plan>(
      onLiveTable(plan),
      ({ name }) => host = new Nat64HostSetup(name),
    );
    undo.add(() => gateway.stop());
    keeper.begin();

    const translator: Service<Nat64Plan> = {
      ...gateway,
      summary: () => `${gateway.summary()} uplinks=${host.uplinks.join()}`,
      details: () => ({ ...gateway.details(), uplinks: host.uplinks, ...keeper.details() }),
      counters: () => ({ ...gateway.counters(), dropFromUplink: host.refused }),
      stop: () => undo.run(),
      reload(next) {
        checkHost(next);
        gateway.reload(onLiveTable(next));
        keeper.apply((plan = next).config.rules.napt.policy);
      },
    };
    return await withPcp(translator, keeper, plan);
  });
}
