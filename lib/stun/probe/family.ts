// The whole diagnosis of one address family.
import type { Ipv4 } from "../../ip/address.ts";
import { formatAddress, formatEndpoint, isLoopback } from "../../ip/endpoint.ts";
import type { ServerUri } from "../client/uri.ts";
import { isInternal } from "./address_kinds.ts";
import { alternateOf, type Behavior, testBehavior } from "./behavior.ts";
import { classicTypeOf, classifyMapping, isDependent, type Mapping } from "./classify.ts";
import {
  detectAlg,
  medianRtt,
  preservesPorts,
  type Sample,
  samplePorts,
  testHairpinning,
} from "./details.ts";
import { Fallback } from "./fallback.ts";
import { judgeLayers } from "./layers.ts";
import { type LifetimePlan, measureLifetime } from "./lifetime.ts";
import type { GatewayAnswers, Upstream } from "./network.ts";
import { inferPortSet } from "./port_set.ts";
import { emptyReport, type FamilyReport } from "./report.ts";
import { type Contact, isTranslated, Roster } from "./roster.ts";
import type { Session } from "./session.ts";

export interface FamilyPlan {
  readonly servers: readonly ServerUri[];
  readonly timeoutMs: number;
  readonly lifetime?: LifetimePlan;
}

/** How many servers are tried in turn for one test. */
const MOST_ATTEMPTS = 3;
/** Fewer ports than this cannot show that there is no port set. */
const FEWEST_SAMPLES = 6;

interface Details {
  readonly contact: Contact;
  readonly samples: readonly Sample[];
  readonly hairpinning: boolean | null;
  readonly alg: boolean | null;
  readonly upstream: Upstream | undefined;
  readonly gateway: GatewayAnswers | undefined;
}

export async function probeFamily(session: Session, plan: FamilyPlan): Promise<FamilyReport> {
  const fallback = new Fallback(session, plan.timeoutMs);
  const roster: Roster = new Roster(
    session,
    plan.servers,
    plan.timeoutMs,
    (target) => fallback.schedule(target, () => roster.contacts.length === 0),
  );
  const [first, tested] = await Promise.all([gatherDetails(session, roster), findBehavior(session, roster)]);
  if (first === undefined) return await fallback.report(roster);

  // A server on our own side of the NAT sees none, and so tells nothing about it.
  const outside = roster.contacts.filter(isTranslated);
  const details = outside.length > 0 && !isTranslated(first.contact)
    ? await detailsFrom(session, outside[0])
    : first;
  const relevant = outside.length > 0 ? outside : roster.contacts;
  const report = assemble(details, relevant, tested.filter(({ contact }) => relevant.includes(contact)));
  const servers = roster.outcomes;
  return {
    ...report,
    servers,
    ...plan.lifetime && await lifetimeOf(session, relevant, report, plan.lifetime),
  };
}

async function gatherDetails(session: Session, roster: Roster): Promise<Details | undefined> {
  for await (const contact of roster.arrivals()) return await detailsFrom(session, contact);
}

async function detailsFrom(session: Session, contact: Contact): Promise<Details> {
  const nat = isTranslated(contact);
  const local = contact.local.address;
  const askGateway = (router?: Ipv4): Promise<GatewayAnswers | undefined> | undefined =>
    nat && typeof local === "number"
      ? session.network.askGateway(local, contact.waitMs / 2, router)
      : undefined;
  const [samples, hairpinning, alg, upstream, byDefault] = await Promise.all([
    samplePorts(session, contact),
    nat ? testHairpinning(session, contact) : null,
    detectAlg(session, contact),
    // After a pause, so that on a line with few ports the tests that matter more get theirs first.
    nat
      ? session.sleep(contact.waitMs / 5).then(() =>
        session.network.lookUpstream(contact.server, contact.waitMs * 0.6)
      )
      : undefined,
    askGateway(),
  ]);
  // A tunnel has no default router, but its first hop may map ports.
  const firstHop = upstream?.routers[0];
  const gateway = byDefault ?? (firstHop ? await askGateway(firstHop) : undefined);
  return { contact, samples, hairpinning, alg, upstream, gateway };
}

interface Tested extends Behavior {
  readonly contact: Contact;
}

/** Tests with each server as it answers, until one gives a full result. */
async function findBehavior(session: Session, roster: Roster): Promise<Tested[]> {
  const tested: Tested[] = [];
  let attempts = 0;
  for await (const contact of roster.arrivals()) {
    const other = alternateOf(contact);
    const behavior: Behavior = typeof other === "string"
      ? { filtering: "unknown", caveat: other, sightings: [] }
      : await testBehavior(session, contact, other);
    tested.push({ ...behavior, contact });
    if (typeof other === "string") continue;
    const isFull = behavior.filtering !== "unknown" &&
      (!isTranslated(contact) || classifyMapping(behavior.sightings) !== "unknown");
    // Seeing no NAT settles nothing if the server may be on this side of one.
    const isOutside = isTranslated(contact) ||
      !isInternal(contact.server.address) && !isLoopback(contact.server.address);
    if ((isFull && isOutside) || ++attempts === MOST_ATTEMPTS) break;
  }
  return tested;
}

function assemble(details: Details, contacts: readonly Contact[], tested: readonly Tested[]): FamilyReport {
  const { contact, samples, upstream, gateway } = details;
  const nat = isTranslated(contact);
  const best = tested.find(({ filtering }) => filtering !== "unknown");
  const filtering = best?.filtering ?? "unknown";
  const mapping = nat ? mappingFrom(contacts, best ? [best, ...tested] : tested) : "endpoint-independent";
  const addresses = [
    ...new Set([
      contact.binding,
      ...contacts.map(({ binding }) => binding),
      ...samples,
    ].map(({ mapped }) => mapped.address)),
  ];

  const notes = (best ? [best] : tested).flatMap(({ contact, caveat }) =>
    caveat
      ? [
        `${best ? "Filtering is less than certain" : "Filtering is unknown"}: ${
          formatEndpoint(contact.server)
        } ${caveat}.`,
      ]
      : []
  );
  if (mapping === "unknown") {
    notes.push("Mapping is unknown: it takes answers from two server addresses. Name a second server.");
  }
  if (mapping === "dependent") {
    notes.push("The mapping differs from server to server. Whether it also depends on the port is unknown.");
  }
  if (nat && samples.length < FEWEST_SAMPLES) {
    notes.push(
      "Most new sockets got no answer: the NAT may have very few ports to give, or the server limits its rate.",
    );
  }
  if (!contact.binding.isMasked) {
    notes.push("The server sends the address in plain form only, so an ALG could have changed it unnoticed.");
  }
  if (nat && !upstream && typeof contact.local.address === "number") {
    notes.push("The routers on the way out were not looked at: this system does not report them.");
  }

  return {
    ...emptyReport("answered"),
    mappedAddress: formatEndpoint(contact.binding.mapped),
    localAddress: formatEndpoint(contact.local),
    publicAddresses: addresses.map(formatAddress),
    nat,
    mapping: mapping === "dependent" ? "unknown" : mapping,
    filtering,
    classicType: classicTypeOf(nat, mapping, filtering),
    // A mapping that depends on the destination is not the one that a neighbour would be let in by.
    hairpinning: details.hairpinning === false && isDependent(mapping) ? null : details.hairpinning,
    portPreservation: nat && samples.length > 0 ? preservesPorts(samples) : null,
    alg: details.alg,
    udp: true,
    rttMs: medianRtt(samples),
    ...nat
      ? judgeLayers({
        local: contact.local.address,
        mapped: addresses,
        upstream,
        gatewayAddress: gateway?.externalAddress,
      })
      : { carrierGradeNat: "no-sign", doubleNat: "no-sign" },
    gateway: gateway
      ? {
        ...gateway,
        address: formatAddress(gateway.address),
        externalAddress: gateway.externalAddress ? formatAddress(gateway.externalAddress) : null,
      }
      : null,
    ...nat ? sharingOf(details) : { sharedAddress: "no-sign" },
    sampledPorts: samples.map(({ mapped }) => mapped.port),
    server: formatEndpoint((best?.contact ?? contact).server),
    notes,
  };
}

/** One server's four addresses are the best evidence, since different servers may be reached by different uplinks. */
function mappingFrom(contacts: readonly Contact[], tested: readonly Tested[]): Mapping {
  const own = tested.map(({ sightings }) => classifyMapping(sightings)).find((mapping) =>
    mapping !== "unknown" && mapping !== "dependent"
  );
  return own ?? classifyMapping([
    ...contacts.map(({ server, binding }) => ({ server, mapped: binding.mapped })),
    ...tested.flatMap(({ sightings }) => sightings),
  ]);
}

function sharingOf({ contact, samples }: Details): Pick<FamilyReport, "sharedAddress" | "portSet"> {
  const ports = samples.filter(({ mapped }) => mapped.address === contact.binding.mapped.address).map((
    { mapped },
  ) => mapped.port);
  if (ports.length < FEWEST_SAMPLES) return { sharedAddress: "unknown", portSet: null };
  const portSet = preservesPorts(samples) ? null : inferPortSet(ports);
  return {
    sharedAddress: !portSet ? "no-sign" : portSet.confidence === "low" ? "possible" : "likely",
    portSet,
  };
}

async function lifetimeOf(
  session: Session,
  contacts: readonly Contact[],
  report: FamilyReport,
  plan: LifetimePlan,
): Promise<Partial<FamilyReport>> {
  if (report.classicType === "open-internet") {
    return { notes: [...report.notes, "There is no lifetime to measure: nothing on the path keeps state."] };
  }
  const notes = [...report.notes];
  // A server that has a second address is the likeliest to have the rest of RFC 5780.
  const ordered = contacts.toSorted((one, other) =>
    Number(!one.binding.other) - Number(!other.binding.other)
  );
  for (const contact of ordered.slice(0, MOST_ATTEMPTS)) {
    const lifetime = await measureLifetime(session, contact, plan);
    if (typeof lifetime !== "string") return { lifetime };
    notes.push(`The lifetime is unknown: ${formatEndpoint(contact.server)} ${lifetime}.`);
  }
  return { notes };
}
