// Signs that there is more than one NAT, or that one of them is the provider's.
import { type Address, formatAddress } from "../../ip/endpoint.ts";
import { isInternal, isPrivate, isServiceContinuity, isSharedSpace } from "./address_kinds.ts";
import type { Upstream } from "./network.ts";
import type { FamilyReport, Likelihood } from "./report.ts";

export interface LayerEvidence {
  readonly local: Address;
  /** Every address that a server saw. */
  readonly mapped: readonly Address[];
  readonly upstream: Upstream | undefined;
  /** What this host's router says its own outside address is. */
  readonly gatewayAddress: Address | undefined;
}

interface Sign {
  readonly carrier?: Likelihood;
  readonly double?: Likelihood;
  readonly text: string;
}

/** For a host that is behind a NAT. */
export function judgeLayers(
  evidence: LayerEvidence,
): Pick<FamilyReport, "carrierGradeNat" | "doubleNat" | "signs"> {
  const signs = [...addressSigns(evidence), ...pathSigns(evidence)];
  const { upstream, gatewayAddress } = evidence;
  const sawEnough = gatewayAddress !== undefined ||
    (upstream !== undefined && !upstream.routers.includes(null));
  const strongest = (key: "carrier" | "double"): Likelihood =>
    (["likely", "possible"] as const).find((level) => signs.some((sign) => sign[key] === level)) ??
      (sawEnough ? "no-sign" : "unknown");
  return {
    carrierGradeNat: strongest("carrier"),
    doubleNat: strongest("double"),
    signs: signs.map(({ text }) => text),
  };
}

function* addressSigns({ local, mapped }: LayerEvidence): Generator<Sign> {
  if (isSharedSpace(local)) {
    yield {
      carrier: "likely",
      text: `This host's address, ${
        formatAddress(local)
      }, is in 100.64.0.0/10, which carrier-grade NAT and some VPNs use.`,
    };
  }
  if (isServiceContinuity(local)) {
    yield {
      carrier: "likely",
      text: `This host's address, ${formatAddress(local)}, is one that 464XLAT and DS-Lite use.`,
    };
  }
  if (mapped.some((address) => typeof address !== typeof local)) {
    yield { carrier: "likely", text: "This host has no IPv4 of its own, and reaches it through a NAT64." };
  }
  const [inner, outer] = [mapped.find(isInternal), mapped.filter((address) => !isInternal(address))];
  if (inner !== undefined) {
    yield {
      carrier: isSharedSpace(inner) ? "likely" : undefined,
      double: outer.length > 0 ? "likely" : "possible",
      text: `A server saw this host as ${
        formatAddress(inner)
      }, which is translated but still not a public address.`,
    };
  }
  if (outer.length > 1) {
    yield {
      carrier: "possible",
      text:
        `Traffic leaves from ${outer.length} public addresses, as it does from a pool or over several uplinks.`,
    };
  }
}

function* pathSigns({ local, mapped, upstream, gatewayAddress }: LayerEvidence): Generator<Sign> {
  const routers = upstream?.routers ?? [];
  if (gatewayAddress !== undefined) {
    // A router that holds the public address is the only NAT, whatever addresses the provider's routers have.
    if (mapped.includes(gatewayAddress)) return;
    yield {
      carrier: isPrivate(gatewayAddress) ? undefined : isInternal(gatewayAddress) ? "likely" : "possible",
      double: isInternal(gatewayAddress) ? "likely" : "possible",
      text: `The router says that its outside address is ${
        formatAddress(gatewayAddress)
      }, which is not the one that servers see.`,
    };
  }
  const beyond = routers.flatMap((router, at) => router !== null && at > 0 ? [{ router, hop: at + 1 }] : []);
  const carriers = beyond.find(({ router }) => isInternal(router) && !isPrivate(router));
  const second = carriers ?? beyond.find(({ router }) => isPrivate(router));
  if (second === undefined) return;
  const where = `Router ${second.hop} on the way out, ${formatAddress(second.router)},`;
  yield carriers
    ? {
      carrier: "likely",
      double: isPrivate(local) ? "likely" : undefined,
      text: `${where} has an address that is reserved for carrier-grade NAT.`,
    }
    : {
      double: "possible",
      text:
        `${where} has a private address too. It may be a second NAT, or a router that does not translate.`,
    };
}
