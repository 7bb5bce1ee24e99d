// The mapping and filtering tests of RFC 5780 sections 4.3 and 4.4, run side by side.
import { type Endpoint, formatEndpoint, sameEndpoint } from "../../ip/endpoint.ts";
import { field } from "../wire/attribute.ts";
import { type Change, CHANGE_REQUEST } from "../wire/attributes.ts";
import { maySendTo } from "./address_kinds.ts";
import type { Sighting } from "./classify.ts";
import type { UdpSocket } from "./network.ts";
import type { NatBehavior } from "./report.ts";
import type { Contact } from "./roster.ts";
import { type Answer, type Session, whyUnusable } from "./session.ts";
import { steer } from "./steering.ts";

const CHANGE_BOTH: Change = { address: true, port: true };
const CHANGE_PORT: Change = { address: false, port: true };

export interface Filtering {
  readonly filtering: NatBehavior;
  /** Continues a sentence that starts with the server: why the result is unknown, or less than certain. */
  readonly caveat?: string;
}

export interface Behavior extends Filtering {
  readonly sightings: readonly Sighting[];
}

/** The server's second address and port, or why it has none that the tests can use. */
export function alternateOf({ server, binding: { other } }: Contact): Endpoint | string {
  if (other === undefined) return "has no second address (RFC 5780)";
  const named = `advertises ${formatEndpoint(other)} as its second address`;
  if (other.address === server.address || other.port === server.port) {
    return `${named}, which does not differ in both address and port`;
  }
  return maySendTo(other, server) ? other : `${named}, which cannot be reached from here`;
}

export async function testBehavior(session: Session, contact: Contact, other: Endpoint): Promise<Behavior> {
  const sightings = sightCorners(session, contact, other);
  // Started now, since it is needed whenever there is a filter.
  const control = sightings.then((seen) => checkServer(session, contact, other, seen));
  control.catch(() => {});
  const filtering = await testFiltering(session, contact, control);
  return { ...filtering, sightings: await sightings };
}

async function sightCorners(
  session: Session,
  { server, socket, binding, waitMs }: Contact,
  other: Endpoint,
): Promise<Sighting[]> {
  const corners = [{ address: other.address, port: server.port }, {
    address: server.address,
    port: other.port,
  }, other];
  const found = await Promise.all(corners.map(async (corner) => {
    const mapped = await session.mappedAddress(socket, corner, waitMs);
    return mapped ? [{ server: corner, mapped }] : [];
  }));
  return [{ server, mapped: binding.mapped }, ...found.flat()];
}

function askChange(
  session: Session,
  { server, waitMs }: Contact,
  socket: UdpSocket,
  change: Change,
): Promise<Answer | undefined> {
  return session.ask(socket, server, { waitMs, fields: [field(CHANGE_REQUEST, change)] });
}

const unknown = (caveat: string): Filtering => ({ filtering: "unknown", caveat });

/** On a socket of its own, since every address that a socket has sent to is let in. */
async function testFiltering(
  session: Session,
  contact: Contact,
  control: Promise<Control>,
): Promise<Filtering> {
  const { server, waitMs } = contact;
  const socket = await session.open();
  const mapped = await session.mappedAddress(socket, server, waitMs);
  if (mapped === undefined) return unknown("stopped answering");
  const askingPort = askChange(session, contact, socket, CHANGE_PORT);
  const both = await askChange(session, contact, socket, CHANGE_BOTH);
  if (both) {
    if (!both.binding) return unknown(`refuses CHANGE-REQUEST: it answered ${whyUnusable(both.message)}`);
    if (both.from.address === server.address) return unknown("ignores CHANGE-REQUEST");
    if (both.on === socket) return { filtering: "endpoint-independent" };
    return unknown("had its answer delivered to another socket");
  }
  const port = await askingPort;
  if (
    port &&
    (!port.binding || port.on !== socket || port.from.address !== server.address ||
      port.from.port === server.port)
  ) {
    return unknown("ignores CHANGE-REQUEST");
  }

  // Silence shows a filter only if the server did send, and the path stayed as it was.
  const [{ isSound, caveat }, after] = await Promise.all([
    control,
    session.mappedAddress(socket, server, waitMs),
  ]);
  if (!isSound) return { filtering: "unknown", caveat };
  if (after === undefined || !sameEndpoint(after, mapped)) {
    return unknown("stopped answering, or the mapping changed, during the test");
  }
  return { filtering: port ? "address-dependent" : "address-and-port-dependent", caveat };
}

interface Control {
  readonly isSound: boolean;
  readonly caveat?: string;
}

/** Has the server answer from its other addresses to a socket whose filter the mapping test has opened. */
async function checkServer(
  session: Session,
  contact: Contact,
  other: Endpoint,
  seen: readonly Sighting[],
): Promise<Control> {
  const { server, socket, binding } = contact;
  const tests = [[CHANGE_BOTH, other], [CHANGE_PORT, { address: server.address, port: other.port }]] as const;
  const openings = tests.flatMap(([change, corner]) =>
    seen.filter((sighting) => sameEndpoint(sighting.server, corner)).map(({ mapped }) => ({
      change,
      corner,
      mapped,
    }))
  );
  if (openings.length < tests.length) {
    return {
      isSound: false,
      caveat: `advertises ${formatEndpoint(other)} as its second address, which does not answer`,
    };
  }

  const isOneMapping = openings.every(({ mapped }) => sameEndpoint(mapped, binding.mapped));
  const arrivals = Promise.all(openings.map(async ({ change, corner, mapped }) => {
    // Behind a symmetric NAT, each of the server's addresses has an opening of its own to be aimed at.
    const from = isOneMapping
      ? await askChange(session, contact, socket, change).then((answer) => answer?.binding && answer.from)
      : await steer(session, contact, socket, { socket, mapped }, change);
    return from !== undefined && sameEndpoint(from, corner);
  }));
  const silent = { isSound: false, caveat: "does not answer CHANGE-REQUEST from its other addresses" };
  if (isOneMapping) return (await arrivals).every(Boolean) ? { isSound: true } : silent;

  const isOneAddress = openings.every(({ mapped }) => mapped.address === binding.mapped.address);
  const canSteer = isOneAddress &&
    steer(session, contact, await session.open(), { socket, mapped: binding.mapped });
  const takesAttribute = askChange(session, contact, socket, { address: false, port: false });
  if ((await arrivals).every(Boolean)) return { isSound: true };
  if (await canSteer || !(await takesAttribute)?.binding) return silent;
  return {
    isSound: true,
    caveat: "accepts CHANGE-REQUEST, but behind this NAT its answers could not be confirmed",
  };
}
