import { refuseChanges, type Service } from "../../service/lifecycle.ts";
import type { TranslatorConfig } from "../config.ts";
import { type Device, type GatewayPlan, type HostSetup, startGateway } from "../gateway/gateway.ts";
import { type LoggedBinding, NaptKeeper } from "../napt/keeper.ts";
import type { NaptPolicy } from "../napt/policy.ts";
import type { CpeRules } from "../nat44/cpe.ts";
import { type PcpPlan, withPcp } from "../pcp/plan.ts";
import type { CeRules } from "./ce_mappers.ts";
import { DefaultRoute, EVERYTHING } from "./default_route.ts";
import { NeighbourProxy } from "./neighbour_proxy.ts";

export type CePlan = GatewayPlan & {
  readonly config: TranslatorConfig & { readonly rules: CeRules | CpeRules };
  readonly pcp?: PcpPlan;
  logBinding(binding: LoggedBinding): void;
};

/** `mtu` is the largest IPv4 packet that crosses the provider's network whole. */
export type RoutedCePlan = CePlan & { readonly mtu: number };

/** A CE of MAP or lw4o6, which takes the IPv4 default route. */
export async function startRoutedCe(plan: RoutedCePlan): Promise<Service<RoutedCePlan>> {
  const withDefault = (of: RoutedCePlan): RoutedCePlan => ({ ...of, hostRoutes: [EVERYTHING] });
  const router = await startCe(withDefault(plan), (device) => {
    const route = new DefaultRoute(device.index);
    const proxy = new NeighbourProxy(device.name);
    return {
      apply({ config: { rules }, routes, mtu }) {
        route.set(rules.share, routes && mtu);
        if (rules.mode === "ce") proxy.set(rules.address);
      },
      undo() {
        proxy.close();
        route.close();
      },
    };
  });
  return { ...router, reload: (next) => router.reload(withDefault(next)) };
}

/** A customer's router, with the port-translation table that outlasts its plans. */
export async function startCe<Plan extends CePlan>(
  plan: Plan,
  setUp: (device: Device) => HostSetup<Plan>,
): Promise<Service<Plan>> {
  const policyOf = ({ config }: Plan): NaptPolicy | undefined => config.rules.share.napt?.policy;
  const fixedOf = (of: Plan): Record<string, unknown> => ({
    mode: of.config.rules.mode,
    napt: policyOf(of) !== undefined,
  });
  const firstPolicy = policyOf(plan);
  const keeper = firstPolicy && new NaptKeeper(firstPolicy, plan.tun, (binding) => plan.logBinding(binding));
  const onLiveTable = (next: Plan): Plan => {
    const { rules } = next.config;
    const policy = policyOf(next);
    const share = { ...rules.share, napt: policy && keeper?.tableFor(policy) };
    return { ...next, config: { ...next.config, rules: { ...rules, share } } };
  };
  const service = await startGateway(onLiveTable(plan), setUp);
  keeper?.begin();
  const router: Service<Plan> = {
    ...service,
    details: () => ({ ...service.details(), ...keeper?.details() }),
    async stop() {
      await service.stop();
      keeper?.stop();
    },
    reload(next) {
      refuseChanges(fixedOf(plan), fixedOf(next), ["mode", "napt"]);
      service.reload(onLiveTable(next));
      const policy = policyOf(plan = next);
      if (policy) keeper?.apply(policy);
    },
  };
  return await withPcp(router, keeper, plan);
}
