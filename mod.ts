/**
 * natkit as a library. Importing it opens no native library and needs no permission.
 *
 * @module
 */

export { type ErrorCode, NatkitError } from "./lib/base/errors.ts";
export {
  createSiitTranslator,
  type PacketTranslator,
  type SiitOptions,
  type Translation,
} from "./lib/xlat/api.ts";

export {
  createMapDomain,
  createNat44Domain,
  createSuffixDomain,
  type Domain,
  embedIpv4,
  extractIpv4,
  parseMapRules,
  planMapDomain,
  type PlanRequest,
} from "./lib/map/api.ts";
export type { Nat44Answer } from "./lib/map/nat44.ts";
export type { MapPlan, PlannedRule } from "./lib/map/plan.ts";
export type { PortRange } from "./lib/map/port_set.ts";
export type { Answer } from "./lib/map/query.ts";
export type { MapAnswer } from "./lib/map/subscriber.ts";
export type { Sharing, SuffixAnswer } from "./lib/map/suffix.ts";

export {
  type BindingLifetime,
  type BindOptions,
  type BindResult,
  type ClassicNatType,
  type FamilyReport,
  type Likelihood,
  type NatBehavior,
  type NatReport,
  type PortSetGuess,
  probeNat,
  type ProbeOptions,
  type RunningStunServer,
  type ServerOutcome,
  startStunServer,
  stunBind,
  type StunServerOptions,
  type Verdict,
} from "./lib/stun/api.ts";
export type { GatewayReport, Support } from "./lib/stun/probe/report.ts";

export { mapPort, type MapPortOptions, type PortMapping } from "./lib/pcp/api.ts";

export { openTurnRelay, type TurnRelay, type TurnRelayOptions } from "./lib/turn/api.ts";
