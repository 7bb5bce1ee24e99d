// An lwAFTR whose bindings are a DHCP server's leases.
import { messageOf } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { LeaseFeed } from "../../dhcp/server/lease_feed.ts";
import { thisInstant } from "../../dhcp/server/lease_file.ts";
import { aggregateIpv4 } from "../../ip/prefix.ts";
import type { Service } from "../../service/lifecycle.ts";
import { log } from "../../service/log.ts";
import { UndoList } from "../../service/undo_list.ts";
import { type GatewayPlan, startGateway } from "../gateway/gateway.ts";
import { type Binding, buildBindingTable } from "./binding_table.ts";

export interface LeasedBrPlan extends GatewayPlan {
  /** Those of `--bindings`, which serve beside the leases. */
  readonly fixedBindings: readonly Binding[];
}

const POLL_MS = 100;
const RETRY_MS = 1000;
/** A large table is rebuilt less often, so that following leases takes a fifth of a core at most. */
const REST_PER_WORK = 4;

export function startLeasedBr(plan: LeasedBrPlan, file: string): Promise<Service<LeasedBrPlan>> {
  return UndoList.building(async (undo) => {
    const feed = new LeaseFeed(file);
    undo.add(() => feed.close());
    feed.read(thisInstant());
    if (!feed.hasFile) log.warn`there are no leases until a DHCP server makes ${quote(file)}`;
    const gateway = await startGateway(withLeases(plan, feed));
    undo.add(() => gateway.stop());

    let isStale = false;
    let trouble: string | undefined;
    const attempt = (step: () => void): string | undefined => {
      try {
        step();
      } catch (error) {
        return messageOf(error);
      }
    };
    const follow = (): void => {
      const at = thisInstant();
      const unread = attempt(() => isStale = feed.read(at) || isStale);
      isStale = feed.expire(at.now) || isStale;
      const failure = attempt(() => {
        if (isStale) gateway.reload(withLeases(plan, feed));
        isStale = false;
      }) ?? unread;
      if (failure && failure !== trouble) log.error`cannot follow the leases: ${failure}`;
      if (!failure && trouble) log.info`following the leases again`;
      trouble = failure;
      timer = setTimeout(
        follow,
        Math.max(failure ? RETRY_MS : POLL_MS, (thisInstant().now - at.now) * REST_PER_WORK),
      );
    };
    let timer = setTimeout(follow, POLL_MS);
    undo.add(() => clearTimeout(timer));

    return {
      ...gateway,
      details: () => ({
        ...gateway.details(),
        leaseFile: file,
        ...trouble && { state: "stale", reason: trouble },
      }),
      stop: () => undo.run(),
      reload(next) {
        gateway.reload(withLeases(next, feed));
        plan = next;
      },
    };
  });
}

function withLeases(plan: LeasedBrPlan, feed: LeaseFeed): GatewayPlan {
  const { config, routes, modeDetails, fixedBindings } = plan;
  if (config.rules.mode !== "br") throw new Error("only a BR has bindings");
  // One lease that contradicts a fixed binding must not hold up all the others.
  const fixed = new Set(fixedBindings.map(({ ipv4 }) => ipv4));
  const bindings = [...fixedBindings];
  for (const { holding: { address, offset, psidLength, psid }, peer } of feed.softwires) {
    if (!fixed.has(address)) {
      bindings.push({ ipv4: address, ipv6: peer, offset, psidLength, psid, origin: "a lease" });
    }
  }
  const { table, count, addresses } = buildBindingTable(bindings);
  return {
    ...plan,
    config: { ...config, rules: { ...config.rules, bindings: table } },
    routes: routes && [...routes, ...aggregateIpv4(addresses.filter((address) => !fixed.has(address)))],
    modeDetails: { ...modeDetails, bindingCount: count },
  };
}
