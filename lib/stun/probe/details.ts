// The tests that any STUN server is enough for.
import { type Endpoint, sameEndpoint } from "../../ip/endpoint.ts";
import { maySendTo } from "./address_kinds.ts";
import { mayBePortSet } from "./port_set.ts";
import { type Contact, isTranslated } from "./roster.ts";
import type { Session } from "./session.ts";

/**
 * RFC 5780 section 3.4. Both sockets send, as two peers would, since a NAT may filter what it hairpins.
 * Null if the server stopped answering, or names an address that it cannot have seen.
 */
export async function testHairpinning(
  session: Session,
  { server, socket, binding, waitMs }: Contact,
): Promise<boolean | null> {
  const neighbour = await session.open();
  const mapped = await session.mappedAddress(neighbour, server, waitMs);
  if (!mapped || !maySendTo(mapped, server) || !maySendTo(binding.mapped, server)) return null;
  const pairs = [[neighbour, binding.mapped, socket], [socket, mapped, neighbour]] as const;
  const arrivals = pairs.map(async ([sender, to, receiver]) =>
    (await session.ask(sender, to, { waitMs, isEcho: true }))?.on === receiver
  );
  return await Promise.race(arrivals) || (await Promise.all(arrivals)).includes(true);
}

/** RFC 5780 section 3.6. An ALG rewrites the plain form of the address, and does not see the XORed one. */
export async function detectAlg(session: Session, contact: Contact): Promise<boolean | null> {
  const { server, socket, binding, waitMs } = contact;
  if (!binding.isMasked) return null;
  // A server that keeps its answers short sends the plain form only to an RFC 3489 client.
  const plain = binding.plainMapped ??
    (isTranslated(contact)
      ? (await session.ask(socket, server, { waitMs: waitMs / 2, classic: true, tries: 6 }))?.binding
        ?.plainMapped
      : undefined);
  return plain ? !sameEndpoint(plain, binding.mapped) : null;
}

export interface Sample {
  readonly localPort: number;
  readonly mapped: Endpoint;
  readonly rttMs: number | undefined;
}

/** Each socket uses up a port, of which a shared line may have only 240, so more are opened only for cause. */
const [FEW, SOME, MANY] = [4, 10, 32];
const PACE_MS = 20;

/** The mappings of new sockets, in the order they were made. */
export async function samplePorts(session: Session, contact: Contact): Promise<Sample[]> {
  // A request that is repeated before its answer can come gives no round trip.
  const question = { tries: 3, waitMs: Math.max(contact.waitMs * 0.75, contact.delayMs * 3) };
  const take = async (count: number): Promise<Sample[]> => {
    const taken = await Promise.all(Array.from({ length: count }, async (_, index) => {
      // The tests that matter more get their ports first.
      await session.sleep((index + 1) * PACE_MS);
      const socket = await session.open();
      const answer = await session.ask(socket, contact.server, question);
      return answer?.binding
        ? [{ localPort: socket.port, mapped: answer.binding.mapped, rttMs: answer.rttMs }]
        : [];
    }));
    return taken.flat();
  };
  if (!isTranslated(contact)) return await take(FEW);
  const first = await take(SOME);
  const isWorthMore = first.length > SOME / 2 && !preservesPorts(first) &&
    mayBePortSet(first.map(({ mapped }) => mapped.port));
  return isWorthMore ? [...first, ...await take(MANY - SOME)] : first;
}

/** Even a NAT that preserves ports must change one that is taken. */
export function preservesPorts(samples: readonly Sample[]): boolean {
  return samples.filter(({ localPort, mapped }) => localPort === mapped.port).length > samples.length * 0.75;
}

export function medianRtt(samples: readonly Sample[]): number | null {
  const times = samples.flatMap(({ rttMs }) => rttMs ?? []).sort((one, other) => one - other);
  return times.length === 0 ? null : Math.round(times[(times.length - 1) >> 1] * 10) / 10;
}
