// What the findings mean for calls and games, in plain words.
import { isLoopback, tryParseAddress } from "../../ip/endpoint.ts";
import { isInternal } from "./address_kinds.ts";
import type { FamilyReport, Verdict } from "./report.ts";

type Outlook = readonly [Verdict["direct"], summary: string];

const SUBJECT = "Peer-to-peer calls and games";
const RELAY = "Make sure the application has a TURN relay to fall back on.";

function outlookOf(report: FamilyReport): Outlook {
  const { classicType, mapping, nat } = report;
  switch (classicType) {
    case "open-internet":
      return ["yes", `${SUBJECT} will connect directly: there is no NAT and no filter.`];
    case "full-cone":
      return [
        "yes",
        `${SUBJECT} will connect directly: the NAT keeps one public port and lets anyone reach it.`,
      ];
    case "restricted-cone":
      return [
        "yes",
        `${SUBJECT} will connect directly: the NAT keeps one public port and lets in any host that you send to.`,
      ];
    case "port-restricted-cone":
      return [
        "usually",
        `${SUBJECT} will usually connect directly. A peer behind a symmetric NAT will need a relay.`,
      ];
    case "symmetric-firewall":
      return report.filtering === "address-dependent"
        ? [
          "yes",
          `${SUBJECT} will connect directly: there is no NAT, and the firewall lets in any host that you send to.`,
        ]
        : [
          "usually",
          `${SUBJECT} will usually connect directly: there is no NAT, but a firewall lets in only replies.`,
        ];
    case "symmetric":
      return [
        "sometimes",
        `${SUBJECT} will often not connect directly: the NAT picks a new public port for each peer, so only peers with an open NAT or none can be reached.`,
      ];
    case "udp-blocked":
      return report.tcp
        ? ["no", `${SUBJECT} will not connect directly: UDP is blocked, though TCP works.`]
        : [
          "no",
          `${SUBJECT} will not connect directly if the servers are up: none answered over UDP or TCP.`,
        ];
    default:
      if (mapping !== "endpoint-independent") {
        return [
          "unknown",
          `Whether peer-to-peer calls and games will connect directly is unknown: ${
            nat === null
              ? "no server gave an answer"
              : "the servers could not show how this network treats UDP"
          }.`,
        ];
      }
      return [
        "usually",
        `${SUBJECT} will usually connect directly: ${
          nat ? "the NAT keeps one public port" : "there is no NAT"
        }. How strictly traffic is filtered is unknown.`,
      ];
  }
}

function* adviceFor(report: FamilyReport): Generator<string> {
  const { classicType, portSet, lifetime } = report;
  const isCarriers = report.carrierGradeNat === "likely";
  const canMap = report.gateway?.pcp === "yes" || report.gateway?.natPmp === "yes";
  if (classicType === "udp-blocked") {
    yield report.tcp
      ? "Allow outgoing UDP in the firewall, or use a TURN relay over TCP or TLS."
      : "Check the connection and the firewall, and try another server.";
  } else if (classicType === "symmetric") {
    yield RELAY;
    if (!isCarriers && !canMap) {
      yield "If the router is yours, forward the application's port or turn on UPnP, NAT-PMP or PCP.";
    }
  } else if (classicType === "unknown") {
    yield report.udp
      ? "For a full answer, name a server that has RFC 5780."
      : "Check the connection, and name a STUN server that is running on UDP.";
  } else if (report.filtering === "address-and-port-dependent" && !isCarriers && portSet === null) {
    yield `To reach every peer, or to host a game, ${
      report.nat ? "forward its port on the router" : "open its port in the firewall"
    }.`;
  }
  if (canMap && !isCarriers && report.doubleNat !== "likely" && classicType !== "full-cone") {
    yield 'The router forwards ports on request: "natkit pcp map udp PORT" opens one.';
  }
  if (report.sharedAddress === "likely" && portSet) {
    yield `The address seems shared with other customers: only your ${portSet.portCount} ports can be forwarded.`;
  } else if (isCarriers) {
    yield "Port forwarding will not get past the provider's NAT. To host, use IPv6 or ask for a public IPv4 address.";
  } else if (report.doubleNat === "likely" || report.doubleNat === "possible") {
    yield "If you have two routers in a row, put one in bridge mode, or forward ports on both.";
  }
  if (report.alg) {
    yield "Something rewrites addresses inside packets, which breaks calls. Turn off the router's ALG, often called SIP ALG.";
  }
  if (lifetime?.atMostSeconds) {
    yield `Send a keepalive at least every ${
      Math.max(1, Math.floor(lifetime.atLeastSeconds * 0.8))
    } s to stay reachable.`;
  }
}

const BEST_FIRST: readonly Verdict["direct"][] = ["yes", "usually", "sometimes", "unknown", "no"];

function wasTried({ status }: FamilyReport): boolean {
  return status === "answered" || status === "no-reply";
}

/** IPv4 leads, because it is what nearly every peer has. */
export function verdictOf(ipv4: FamilyReport, ipv6: FamilyReport): Verdict {
  const [main, other] = [ipv4, ipv6].filter(wasTried);
  if (main === undefined) {
    const hasNoRoute = ipv4.status === "no-route" || ipv6.status === "no-route";
    return {
      direct: "unknown",
      summary: `Nothing could be tested: ${
        hasNoRoute ? "this host has no route to any server" : "no server's address was found"
      }.`,
      advice: [
        hasNoRoute
          ? "Check the network connection."
          : "Check the server names and DNS, or give a server's IP address.",
      ],
    };
  }
  const [direct, summary] = outlookOf(main);
  const sentences = [summary];
  let overall = direct;
  if (other?.udp) {
    const [overIpv6] = outlookOf(other);
    const isBetter = overIpv6 !== "unknown" && BEST_FIRST.indexOf(overIpv6) < BEST_FIRST.indexOf(direct);
    if (isBetter) {
      sentences.push(
        `That is over IPv4. With peers that have IPv6, they will ${
          overIpv6 === "yes" ? "" : `${overIpv6} `
        }connect directly.`,
      );
    }
    if (isBetter && direct === "no") overall = "sometimes";
  } else if (other && !other.tcp) {
    sentences.push("IPv6 is set up but got no answer, which can delay connections.");
  }
  if (main === ipv6 && ipv4.status !== "not-checked") {
    sentences.push("That holds for peers that have IPv6; IPv4 could not be tested.");
  }

  const seenAs = tryParseAddress(main.publicAddresses[0] ?? "");
  if (seenAs !== undefined && (isInternal(seenAs) || isLoopback(seenAs))) {
    sentences.push(
      "The server saw an address that is not public, so this describes only the path to that server.",
    );
  }
  return { direct: overall, summary: sentences.join(" "), advice: [...adviceFor(main)] };
}
