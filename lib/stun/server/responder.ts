// What a STUN server says to a message. It keeps nothing about clients.
import { type Endpoint, familyOf, isUnicast, sameEndpoint } from "../../ip/endpoint.ts";
import { isSecure, type Protocol } from "../client/transport.ts";
import { isSafeReferral } from "../referral.ts";
import { field, type Fields } from "../wire/attribute.ts";
import * as Attribute from "../wire/attributes.ts";
import { encodeError, encodeSuccess } from "../wire/encode.ts";
import {
  BAD_REQUEST,
  GLOBAL_FAILURE,
  SERVER_ERROR,
  TRY_ALTERNATE,
  UNKNOWN_ATTRIBUTE,
  USE_TLS,
} from "../wire/error_codes.ts";
import { BINDING, SHARED_SECRET } from "../wire/header.ts";
import type { Signature } from "../wire/integrity.ts";
import { type Message, parseMessage } from "../wire/message.ts";
import { endpointsOf, type ResponderConfig } from "./config.ts";
import type { Count, StunCounter } from "./counters.ts";
import { type Admission, createGate, type Gate } from "./gate.ts";
import { issueSharedSecret } from "./shared_secret.ts";

/** How a message arrived. */
export interface Path {
  readonly protocol: Protocol;
  readonly client: Endpoint;
  readonly local: Endpoint;
}

export interface Reply {
  readonly bytes: Uint8Array;
  /** On a connection, these are always the two ends of the path. */
  readonly from: Endpoint;
  readonly to: Endpoint;
}

const { CHANGE_REQUEST, PADDING, RESPONSE_ADDRESS, RESPONSE_PORT } = Attribute;
const STEERING = [CHANGE_REQUEST, PADDING, RESPONSE_ADDRESS, RESPONSE_PORT] as const;
/** Known but out of place in a request, and so ignored (RFC 3489 section 11.2). */
const IGNORED = [
  Attribute.SOURCE_ADDRESS,
  Attribute.CHANGED_ADDRESS,
  Attribute.PASSWORD,
  Attribute.REFLECTED_FROM,
];
const UNDERSTOOD = Attribute.understood(...STEERING, ...IGNORED);
/** Leaves room in a datagram for every other attribute. */
const LONGEST_PADDING = 64_000;

export class Responder {
  readonly #config: ResponderConfig;
  readonly #count: Count;
  readonly #gate: Gate;
  /** For each endpoint of an RFC 5780 site, the one that differs in both address and port. */
  readonly #opposites: readonly (readonly [Endpoint, Endpoint])[];

  constructor(config: ResponderConfig, count: Count) {
    this.#config = config;
    this.#count = count;
    this.#gate = createGate(config.authentication, config.secret);
    this.#opposites = config.sites.filter((site) => site.alternate).map(endpointsOf)
      .flatMap((corners) => corners.map((corner, at) => [corner, corners[3 - at]] as const));
  }

  /** `now` is in milliseconds that never go back. */
  respond(bytes: Uint8Array, path: Path, now: number): Reply | undefined {
    // RFC 8489 section 6.3.
    const message = parseMessage(bytes);
    if (typeof message === "string") return this.#drop("dropMalformed");
    if (message.class === "success" || message.class === "error") return this.#drop("dropResponse");
    if (path.client.port === 0 || !isUnicast(path.client.address)) return this.#drop("dropBadAddress");
    if (message.method === SHARED_SECRET && message.class === "request") {
      return this.#shareSecret(message, path, now);
    }
    if (message.method !== BINDING) return this.#drop("dropUnknownMethod");
    if (message.class === "indication") return this.#drop("indications");

    // RFC 8489 section 11.
    if (message.isClassic && path.protocol === "dtls") {
      return this.#error("badRequests", message, path, SERVER_ERROR);
    }

    const admission = this.#gate(message, path.client, now);
    if (admission.ok) {
      return this.#refuseBinding(message, path, admission) ?? this.#bind(message, path, admission);
    }
    const isRoutine = admission.reason === "no-credentials" || admission.reason === "stale";
    return this.#error(
      isRoutine ? "challenges" : "authenticationFailures",
      message,
      path,
      admission.status,
      admission.fields,
    );
  }

  #refuseBinding(request: Message, path: Path, { signature }: Admission): Reply | undefined {
    const { allowResponseAddress, redirects, redirectDomain } = this.#config;
    const change = request.get(CHANGE_REQUEST);
    const asksChange = change !== undefined && (change.address || change.port);
    const unknown = request.unknownRequired(UNDERSTOOD);
    // RFC 5780 section 6.1. RFC 3489 clients put an empty CHANGE-REQUEST in every request.
    if (change && (asksChange || !request.isClassic) && !this.#opposite(path.local)) {
      unknown.push(CHANGE_REQUEST.type);
    }
    if (!allowResponseAddress && request.has(RESPONSE_ADDRESS)) unknown.push(RESPONSE_ADDRESS.type);
    if (unknown.length > 0) return this.#unknown(request, path, unknown, signature);

    const isSteered = request.has(RESPONSE_ADDRESS) || request.has(RESPONSE_PORT);
    const isBad =
      STEERING.some((attribute) => request.has(attribute) && request.get<unknown>(attribute) === undefined) ||
      (path.protocol !== "udp" && (asksChange || isSteered)) ||
      (isSteered && (request.has(PADDING) || !canSendTo(destinationOf(request, path), path)));
    if (isBad) return this.#error("badRequests", request, path, BAD_REQUEST, [], signature);

    // RFC 8489 section 10: the client's own family must be on offer, and come first.
    const isOwnFamily = ({ address }: Endpoint): boolean =>
      familyOf(address) === familyOf(path.client.address);
    if (request.isClassic || !redirects.some(isOwnFamily)) return undefined;
    const servers = [...redirects.filter(isOwnFamily), ...redirects.filter((server) => !isOwnFamily(server))];
    return this.#error("redirects", request, path, TRY_ALTERNATE, [
      ...servers.map((server) => field(Attribute.ALTERNATE_SERVER, server)),
      isSecure(path.protocol) && field(Attribute.ALTERNATE_DOMAIN, redirectDomain),
    ], signature);
  }

  /** RFC 5780 section 6.1 and RFC 3489 section 8.1. */
  #bind(request: Message, path: Path, { signature, holder }: Admission): Reply {
    const { client, local } = path;
    const opposite = this.#opposite(local);
    const change = request.get(CHANGE_REQUEST);
    const from = opposite && change
      ? { address: (change.address ? opposite : local).address, port: (change.port ? opposite : local).port }
      : local;
    const [origin, other] = [this.#external(from), opposite && this.#external(opposite)];
    const isDiscovery = opposite !== undefined || request.has(RESPONSE_PORT) || request.has(PADDING);
    const fields: Fields = request.isClassic
      ? [
        field(Attribute.MAPPED_ADDRESS, client),
        field(Attribute.SOURCE_ADDRESS, origin),
        field(Attribute.CHANGED_ADDRESS, other),
      ]
      : [
        field(Attribute.XOR_MAPPED_ADDRESS, client),
        isDiscovery && field(Attribute.MAPPED_ADDRESS, client),
        isDiscovery && field(Attribute.RESPONSE_ORIGIN, origin),
        field(Attribute.OTHER_ADDRESS, other),
      ];
    const bytes = encodeSuccess(request, [
      ...fields,
      request.has(RESPONSE_ADDRESS) && field(Attribute.REFLECTED_FROM, holder ?? client),
      // No more than the request had, so that padding cannot amplify.
      request.has(PADDING) && field(PADDING, Math.min(request.get(PADDING) ?? 0, LONGEST_PADDING)),
      field(Attribute.SOFTWARE, this.#config.software),
    ], { signature });
    this.#count("bindings");
    if (request.isClassic) this.#count("classicBindings");
    if (!sameEndpoint(from, local)) this.#count("changeRequests");
    return { bytes, from, to: destinationOf(request, path) };
  }

  /** RFC 3489 section 8.2. */
  #shareSecret(request: Message, path: Path, now: number): Reply {
    if (path.protocol !== "tls") return this.#error("badRequests", request, path, USE_TLS);
    // Anyone can ask for a secret, so a server that has users of its own gives none.
    if ("users" in this.#config.authentication) {
      return this.#error("badRequests", request, path, GLOBAL_FAILURE);
    }
    const unknown = request.unknownRequired(UNDERSTOOD);
    if (unknown.length > 0) return this.#unknown(request, path, unknown);
    const { username, password } = issueSharedSecret(
      this.#config.secret,
      path.client,
      request.transactionId,
      now,
    );
    const fields = [field(Attribute.CLASSIC_USERNAME, username), field(Attribute.PASSWORD, password)];
    this.#count("sharedSecrets");
    return { bytes: encodeSuccess(request, fields), from: path.local, to: path.client };
  }

  #opposite(local: Endpoint): Endpoint | undefined {
    return this.#opposites.find(([corner]) => sameEndpoint(corner, local))?.[1];
  }

  #external({ address, port }: Endpoint): Endpoint {
    return { address: this.#config.externalAddresses.get(address) ?? address, port };
  }

  #unknown(request: Message, path: Path, types: readonly number[], signature?: Signature): Reply {
    const fields = [field(Attribute.UNKNOWN_ATTRIBUTES, types)];
    return this.#error("unknownAttributes", request, path, UNKNOWN_ATTRIBUTE, fields, signature);
  }

  #error(
    counter: StunCounter,
    request: Message,
    { local, client }: Path,
    status: Attribute.ErrorStatus,
    fields: Fields = [],
    signature?: Signature,
  ): Reply {
    this.#count(counter);
    // RFC 3489 section 11.2 signs no errors.
    const protection = request.isClassic ? undefined : { signature };
    return { bytes: encodeError(request, status, fields, protection), from: local, to: client };
  }

  #drop(counter: StunCounter): undefined {
    this.#count(counter);
  }
}

function destinationOf(request: Message, { client }: Path): Endpoint {
  const port = request.get(RESPONSE_PORT);
  return request.get(RESPONSE_ADDRESS) ?? (port === undefined ? client : { address: client.address, port });
}

function canSendTo(destination: Endpoint, { client }: Path): boolean {
  return familyOf(destination.address) === familyOf(client.address) &&
    isSafeReferral(destination, client.address);
}
