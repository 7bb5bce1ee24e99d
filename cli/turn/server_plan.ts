import process from "node:process";
import manifest from "../../package.json" with { type: "json" };
import { invalidInput } from "../../lib/base/errors.ts";
import { log } from "../../lib/service/log.ts";
import {
  checkExternals,
  expandWildcards,
  hostAddresses,
  relayHomes,
} from "../../lib/turn/driver/addresses.ts";
import { comparableText, type TurnPlan } from "../../lib/turn/driver/plan.ts";
import { LONGEST_REALM } from "../../lib/turn/ms_wire/attributes.ts";
import type { ServerConfig } from "../../lib/turn/server/config.ts";
import { LOOPBACK_RANGES, MULTICAST_RANGES } from "../../lib/turn/server/peer_policy.ts";
import { flagName, type Resolved } from "../framework/settings.ts";
import { loadCertificates } from "./certificates.ts";
import { DEFAULT_WORKERS, type SERVER_SETTINGS } from "./server_settings.ts";
import { userRules } from "./user_rules.ts";

type Given = Resolved<typeof SERVER_SETTINGS>;
type Key = keyof typeof SERVER_SETTINGS;

const FIXED: readonly Key[] = [
  "listeningIp",
  "listeningPort",
  "tlsListeningPort",
  "relayIp",
  "externalIp",
  "minPort",
  "maxPort",
  "noUdp",
  "noTcp",
  "msTurn",
  "realm",
  "redisUserdb",
  "redisStatsdb",
  "datapath",
  "workers",
  "pidfile",
];

const CONTRADICTIONS: readonly (readonly [Key, Key])[] = [
  ["allowLoopbackPeers", "noLoopbackPeers"],
  ["noUdpRelay", "noTcpRelay"],
  ["stunOnly", "noStun"],
  ["stunOnly", "msTurn"],
];

/** Checks the settings against each other and against the host, and reads the certificate. */
export function planServer(given: Given): TurnPlan {
  const { values, origin } = given;
  checkCombinations(given);
  const config = serverConfig(given);
  const { tls, dtls } = loadCertificates(given);
  const isSecure = tls !== undefined || dtls !== undefined;
  if (values.noUdp && values.noTcp && !isSecure) {
    throw invalidInput("every transport is off", "Give cert and pkey, or remove no-udp or no-tcp.");
  }

  const placesOn: TurnPlan["placesOn"] = (host) => {
    const listening = expandWildcards(values.listeningIp, host);
    const relaying = values.relayIp.length > 0 ? expandWildcards(values.relayIp, host) : listening;
    return { listening, homes: relayHomes(relaying, values.externalIp) };
  };
  const { listening, homes } = placesOn(hostAddresses());
  if (listening.length === 0) {
    throw invalidInput(
      "this host has no address to listen on",
      "Bring an interface up, or name an address with --listening-ip.",
    );
  }
  checkExternals(homes, values.externalIp);
  const datapath = values.datapath !== "auto"
    ? values.datapath
    : process.platform === "linux"
    ? "batched"
    : "portable";
  if (datapath === "portable" && values.workers !== undefined) {
    log.warn`${origin("workers")}: the portable datapath has no workers`;
  }
  const hasSecondPort = isSecure || (values.msTurn && origin("tlsListeningPort") !== undefined);
  return {
    config,
    quotas: { perUser: values.userQuota, total: values.totalQuota },
    bpsCapacity: values.bpsCapacity,
    idleTimeoutMs: values.maxAllocateTimeout * 1000,
    isVerbose: values.verbose,
    plainUdp: !values.noUdp,
    dtls,
    streams: { plain: !values.noTcp, msTurn: values.msTurn && !values.noTcp, tls },
    named: [...values.listeningIp, ...values.relayIp],
    placesOn,
    ports: [...new Set([values.listeningPort, ...hasSecondPort ? [values.tlsListeningPort] : []])],
    minPort: values.minPort,
    maxPort: values.maxPort,
    datapath,
    workers: values.workers ?? DEFAULT_WORKERS,
    userDatabase: values.redisUserdb,
    statisticsDatabase: values.redisStatsdb,
    fixedSettings: {
      ...Object.fromEntries(FIXED.map((key) => [flagName(key), comparableText(values[key])])),
      "whether TLS and DTLS are on": comparableText([tls !== undefined, dtls !== undefined]),
    },
  };
}

function checkCombinations({ values, origin }: Given): void {
  for (const [one, other] of CONTRADICTIONS) {
    if (values[one] && values[other]) {
      throw invalidInput(
        `${origin(other)}: ${flagName(other)} contradicts ${flagName(one)}`,
        "Keep one of the two.",
      );
    }
  }
  if (values.minPort > values.maxPort) {
    throw invalidInput(
      `min-port ${values.minPort} is above max-port ${values.maxPort}`,
      "Give a range that holds a port.",
    );
  }
  if (values.bpsCapacity > 0 && !(values.maxBps > 0 && values.maxBps <= values.bpsCapacity)) {
    throw invalidInput(
      `${origin("bpsCapacity")}: bps-capacity is shared out by max-bps`,
      "Set max-bps, to no more than the capacity.",
    );
  }
  if (values.msTurnUser.length > 0 && !values.msTurn) {
    throw invalidInput(`${origin("msTurnUser")}: ms-turn-user has no use without ms-turn`, "Add --ms-turn.");
  }
  if (values.msTurn && values.noUdp && values.noTcp) {
    throw invalidInput(
      `${origin("msTurn")}: MS-TURN runs only over plain UDP and TCP`,
      "Remove no-udp or no-tcp.",
    );
  }
  if (values.msTurn && new TextEncoder().encode(values.realm).length > LONGEST_REALM) {
    throw invalidInput(
      `${origin("realm")}: the realm is too long for MS-TURN`,
      `Use at most ${LONGEST_REALM} bytes.`,
    );
  }
  if (values.noStdoutLog && !values.syslog && values.logFile === undefined) {
    log.warn`${origin("noStdoutLog")}: no-stdout-log needs log-file or syslog, so the log stays here`;
  }
}

function serverConfig(given: Given): ServerConfig {
  const { values } = given;
  return {
    users: userRules(given),
    peers: {
      allowed: [...values.allowedPeerIp, ...values.allowLoopbackPeers ? LOOPBACK_RANGES : []],
      denied: values.deniedPeerIp,
      forbidden: [
        ...values.noLoopbackPeers ? LOOPBACK_RANGES : [],
        ...values.noMulticastPeers ? MULTICAST_RANGES : [],
      ],
      hostAddresses: [],
    },
    nonceLifetimeMs: values.staleNonce * 1000 || Infinity,
    maxLifetime: values.maxAllocateLifetime,
    permissionLifetime: values.permissionLifetime,
    channelLifetime: values.channelLifetime,
    maxBps: values.maxBps,
    udpRelay: !values.noUdpRelay && !values.stunOnly,
    tcpRelay: !values.noTcpRelay && !values.stunOnly,
    msTurn: values.msTurn,
    binding: values.noStun ? "off" : values.secureStun ? "authenticated" : "open",
    keepAddressFamily: values.keepAddressFamily,
    alternates: { plain: values.alternateServer, secure: values.tlsAlternateServer },
    fingerprint: values.fingerprint,
    software: values.noSoftwareAttribute ? undefined : `natkit ${manifest.version}`,
    hasQuotas: false,
    reportsEvents: false,
    isDraining: false,
  };
}
