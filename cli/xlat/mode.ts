import { invalidInput } from "../../lib/base/errors.ts";
import type { Prefix } from "../../lib/ip/prefix.ts";
import type { Service } from "../../lib/service/lifecycle.ts";
import { log } from "../../lib/service/log.ts";
import type { TranslatorConfig } from "../../lib/xlat/config.ts";
import { type Explanation, formatExplanation } from "../../lib/xlat/explain.ts";
import { type GatewayPlan, startGateway } from "../../lib/xlat/gateway/gateway.ts";
import { hasIpv6Side } from "../../lib/xlat/nat44/addresses.ts";
import type { Parser, Topic } from "../framework/command.ts";
import { writeErr, writeOut } from "../framework/output.ts";
import { addService, type ServiceSettings } from "../framework/service.ts";
import { flagName, type Resolved, type Settings, type Values } from "../framework/settings.ts";
import { type CaptureJob, translateCapture } from "./capture.ts";
import { COMMON_SETTINGS } from "./common_settings.ts";

export type Common = typeof COMMON_SETTINGS;

/** What sets one mode apart from the others. A setting of its own may replace a common one. */
export interface ModeSpec<S extends Settings, Plan extends ModePlan> extends Topic {
  readonly settings: S;
  configure(own: Resolved<S>, common: ServiceSettings<Common>): Plan | Promise<Plan>;
  /** What the plan derived besides the translator's addresses and MTUs, for `--check`. */
  derived?(plan: Plan): Partial<Values<S>>;
  /** For a mode that does more on the host than `startGateway`. */
  start?(plan: LivePlan<Plan>): Promise<Service<LivePlan<Plan>>>;
}

export interface ModePlan {
  readonly config: TranslatorConfig;
  readonly routes: readonly Prefix[];
  readonly modeDetails: GatewayPlan["modeDetails"];
}

export type LivePlan<Plan> = Omit<Plan, "routes"> & GatewayPlan;

interface XlatPlan<Plan> {
  readonly own: Plan;
  readonly live: LivePlan<Plan>;
  readonly capture: CaptureJob | undefined;
}

const LIVE_ONLY = ["tun", "route", "noRoutes", "datapath", "workers"] as const;

/** Adds an xlat mode, with the options and the behaviour that all modes share. */
export function addMode<S extends Settings, Plan extends ModePlan>(
  xlat: Parser,
  mode: ModeSpec<S, Plan>,
): void {
  addService<Common, XlatPlan<Plan>>(xlat, {
    ...mode,
    // Twice, so that the mode's own come first in the help and still win.
    settings: { ...mode.settings, ...COMMON_SETTINGS, ...mode.settings },
    async plan(settings) {
      checkCombinations(settings);
      const { tun, datapath, workers, route, noRoutes, read, write, json } = settings.values;
      // The same resolution holds the mode's own keys, which the service's type does not know of.
      const own = await mode.configure(settings as unknown as Resolved<S>, settings);
      // A capture on stdout leaves stderr for the words.
      const print = (line: string): void => (write === "-" ? writeErr : writeOut)(`${line}\n`);
      return {
        own,
        live: {
          ...own,
          tun,
          datapath,
          workers,
          routes: noRoutes ? undefined : [...own.routes, ...route],
          explain: settings.values.explain ? explainer(json, print) : undefined,
        },
        capture: read === undefined ? undefined : { read, write, json, print },
      };
    },
    derived({ own }) {
      const { ipv4Address, ipv6Address, ipv4Mtu, ipv6Mtu } = own.config;
      const ipv6 = hasIpv6Side(own.config.rules) && { ipv6Addr: ipv6Address, ipv6Mtu };
      return { ipv4Addr: ipv4Address, ipv4Mtu, ...ipv6, ...mode.derived?.(own) };
    },
    runOnce(plan) {
      if (plan.capture) translateCapture(plan.capture, plan.live);
      return plan.capture !== undefined;
    },
    async start(plan) {
      const gateway = await (mode.start ?? startGateway)(plan.live);
      return {
        ...gateway,
        reload(next) {
          if (next.capture) {
            throw invalidInput("read cannot be set while running live", "Remove it from the file.");
          }
          gateway.reload(next.live);
        },
      };
    },
  });
}

function explainer(json: boolean, print: (line: string) => void): (explanation: Explanation) => void {
  let packet = 0;
  return (explanation) => {
    packet++;
    print(json ? JSON.stringify({ packet, ...explanation }) : `${packet} ${formatExplanation(explanation)}`);
  };
}

export function checkCombinations({ values, origin }: ServiceSettings<Common>): void {
  if (values.datapath === "kernel" && values.explain) {
    throw invalidInput(
      `${origin("datapath")}: the kernel cannot explain its packets (${origin("explain")})`,
      "Use auto or userspace.",
    );
  }
  if (values.noRoutes && values.route.length > 0) {
    throw invalidInput(
      `${origin("route")}: a route contradicts no-routes (${origin("noRoutes")})`,
      "Keep one of the two.",
    );
  }
  if (values.read === undefined && values.write !== undefined) {
    throw invalidInput(
      `${origin("write")}: there is nothing to write without --read`,
      "Add --read with the capture to translate.",
    );
  }
  for (const key of values.read === undefined ? [] : LIVE_ONLY) {
    if (origin(key) !== undefined) log.warn`--${flagName(key)} has no effect on a capture`;
  }
}
