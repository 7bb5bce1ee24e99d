// What the probe found. Null and `unknown` mean that it could not tell, and never stand for "no".

/** How a NAT maps, or how it or a firewall filters (RFC 4787 sections 4.1 and 5). */
export type NatBehavior =
  | "endpoint-independent"
  | "address-dependent"
  | "address-and-port-dependent"
  | "unknown";

/** The name that RFC 3489 gives to the combination of mapping and filtering. */
export type ClassicNatType =
  | "open-internet"
  | "udp-blocked"
  | "symmetric-firewall"
  | "full-cone"
  | "restricted-cone"
  | "port-restricted-cone"
  | "symmetric"
  | "unknown";

/** How strongly the signs point to something that cannot be proved from inside. */
export type Likelihood = "likely" | "possible" | "no-sign" | "unknown";

/** The share of an address's ports that a line seems to have (RFC 7597 section 5.1). */
export interface PortSetGuess {
  /** `low` is one unbroken block of ports, which a router that is merely set to that range also shows. */
  readonly confidence: "high" | "medium" | "low";
  /** How many bits of a port come before the PSID. */
  readonly offset: number;
  /** How many bits the PSID has. */
  readonly psidLength: number;
  /** The Port Set ID. */
  readonly psid: number;
  /** How many ports that leaves to the line. */
  readonly portCount: number;
}

/** How long an idle UDP mapping lasts. */
export interface BindingLifetime {
  /** The longest silence that a mapping survived. */
  readonly atLeastSeconds: number;
  /** The shortest that one did not, or null if none expired. */
  readonly atMostSeconds: number | null;
}

/** Whether a router speaks a protocol. `no` is a refusal; silence usually means the same. */
export type Support = "yes" | "no" | "no-reply";

/** The ways in which this host's router lets programs open ports. */
export interface GatewayReport {
  /** The router's inside address. */
  readonly address: string;
  /** PCP (RFC 6887). */
  readonly pcp: Support;
  /** NAT-PMP (RFC 6886). */
  readonly natPmp: Support;
  /** UPnP IGD. */
  readonly upnp: Support;
  /** Its outside address, if it told that by NAT-PMP or UPnP. */
  readonly externalAddress: string | null;
}

/** How one of the servers fared. */
export interface ServerOutcome {
  /** The server as it was given. */
  readonly server: string;
  /** The address that was asked, or null if it has none in this family. */
  readonly address: string | null;
  /** `not-awaited` means that other servers had already told enough. */
  readonly status: "answered" | "no-reply" | "error" | "no-address" | "no-route" | "not-awaited";
  /** Where it saw this host. */
  readonly mappedAddress: string | null;
  /** What went wrong, in words. It may quote text from the network. */
  readonly detail: string | null;
}

/** The path to the internet in one address family. Null means not known, or not applicable. */
export interface FamilyReport {
  /** `no-server` means that no server has an address in this family. */
  readonly status: "answered" | "no-reply" | "no-route" | "no-server" | "not-checked";
  /** The public `ip:port` of a UDP socket. */
  readonly mappedAddress: string | null;
  /** The same socket's own `ip:port`. */
  readonly localAddress: string | null;
  /** Every public IP address that a socket was given. */
  readonly publicAddresses: string[];
  /** Whether addresses or ports are translated. */
  readonly nat: boolean | null;
  /** What the choice of public port depends on. */
  readonly mapping: NatBehavior;
  /** Who may send to that port. */
  readonly filtering: NatBehavior;
  /** Both under their RFC 3489 name. */
  readonly classicType: ClassicNatType;
  /** Whether two hosts behind the NAT reach each other by their public addresses. */
  readonly hairpinning: boolean | null;
  /** Whether the public port is the same as the local one. */
  readonly portPreservation: boolean | null;
  /** Whether something rewrites addresses inside packets. */
  readonly alg: boolean | null;
  /** Whether STUN over UDP is answered. */
  readonly udp: boolean | null;
  /** The same for TCP or TLS, which is tried only when UDP gives no answer. */
  readonly tcp: boolean | null;
  /** The public `ip:port` of that connection. */
  readonly tcpMappedAddress: string | null;
  /** The median round trip to the server, in milliseconds. */
  readonly rttMs: number | null;
  /** Whether the provider runs a NAT of its own. */
  readonly carrierGradeNat: Likelihood;
  /** Whether there are two NATs in a row. */
  readonly doubleNat: Likelihood;
  /** The signs behind those two, in words. */
  readonly signs: string[];
  /** What this host's router offers. It is asked only behind an IPv4 NAT. */
  readonly gateway: GatewayReport | null;
  /** Whether the line shares its address by port set, as in MAP-E, MAP-T and lw4o6. */
  readonly sharedAddress: Likelihood;
  /** The port set that fits the sample. */
  readonly portSet: PortSetGuess | null;
  /** The public ports of a sample of new sockets, in order. */
  readonly sampledPorts: number[];
  /** The NAT64 prefix that IPv4 was reached through, on a host without IPv4 of its own. */
  readonly viaNat64: string | null;
  /** Measured only on request. */
  readonly lifetime: BindingLifetime | null;
  /** The address of the server that the tests used. */
  readonly server: string | null;
  /** Every server that was tried. */
  readonly servers: ServerOutcome[];
  /** What could not be learnt, and why. */
  readonly notes: string[];
}

/** What it all means for a person. */
export interface Verdict {
  /** Whether peer-to-peer calls and games connect directly. */
  readonly direct: "yes" | "usually" | "sometimes" | "no" | "unknown";
  /** The same in plain words. */
  readonly summary: string;
  /** What to do about it. */
  readonly advice: string[];
}

/** Everything that `natkit stun probe --json` prints. */
export interface NatReport {
  /** The path over IPv4. */
  readonly ipv4: FamilyReport;
  /** The path over IPv6. */
  readonly ipv6: FamilyReport;
  /** The NAT64 prefixes that DNS64 reveals (RFC 7050), or null if DNS was not asked or gave no answer. */
  readonly nat64Prefixes: string[] | null;
  /** The conclusion. */
  readonly verdict: Verdict;
}

export function emptyReport(status: FamilyReport["status"]): FamilyReport {
  return {
    status,
    mappedAddress: null,
    localAddress: null,
    publicAddresses: [],
    nat: null,
    mapping: "unknown",
    filtering: "unknown",
    classicType: "unknown",
    hairpinning: null,
    portPreservation: null,
    alg: null,
    udp: null,
    tcp: null,
    tcpMappedAddress: null,
    rttMs: null,
    carrierGradeNat: "unknown",
    doubleNat: "unknown",
    signs: [],
    gateway: null,
    sharedAddress: "unknown",
    portSet: null,
    sampledPorts: [],
    viaNat64: null,
    lifetime: null,
    server: null,
    servers: [],
    notes: [],
  };
}
