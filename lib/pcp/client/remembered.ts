// Carries a mapping from one run to the next through the store.
import { NatkitError } from "../../base/errors.ts";
import { type Address, formatAddress, formatEndpoint } from "../../ip/endpoint.ts";
import { type Grant, type MappingSpec, newNonce } from "./mapping.ts";
import { formatServer, type ServerAddress } from "./sockets.ts";
import { isSameMapping, type MappingName, MappingStore, type StoredMapping } from "./store.ts";

export type Wish = Omit<MappingSpec, "nonce">;

export interface Claim {
  readonly spec: MappingSpec;
  readonly stored: StoredMapping;
  /** Whether this run made the nonce. */
  readonly isNew: boolean;
}

export function nameOf(wish: Wish, server: ServerAddress, source: Address): MappingName {
  return {
    server: formatServer(server),
    source: formatAddress(source),
    thirdParty: wish.thirdParty === undefined ? "" : formatAddress(wish.thirdParty),
    protocol: wish.protocol,
    port: wish.internalPort,
    remote: wish.remote ? formatEndpoint(wish.remote) : "",
  };
}

/** A set is renewed and deleted with the option that made it (RFC 7753 section 4.4). */
export function storedPortSet({ setSize, portCount }: StoredMapping): MappingSpec["portSet"] {
  return setSize > 1 && portCount !== 1 ? { size: setSize, parity: false } : undefined;
}

const isLive = ({ portCount, expiresAt }: StoredMapping): boolean => portCount > 0 && expiresAt > Date.now();

/** Finds the mapping's nonce, or stores a new one. That comes before the request, whose answer may be lost. */
export function claim(wish: Wish, name: MappingName): Promise<Claim> {
  return MappingStore.use((store) => {
    const old = store.find(name);
    const live = old && isLive(old) ? old : undefined;
    const portSet = wish.portSet ?? (live && storedPortSet(live));
    if (!live) refuseOverlap(store.mappings, name, portSet?.size ?? 1);
    const spec = {
      ...wish,
      nonce: old ? Uint8Array.fromHex(old.nonce) : newNonce(),
      portSet,
      externalPort: wish.externalPort ?? (live?.internalPort === name.port ? live.externalPort : undefined),
      filters: wish.filters ?? (old?.filterCount ? [] : undefined),
    };
    const stored = {
      ...live ?? {
        ...name,
        portCount: 0,
        internalPort: name.port,
        externalAddress: "",
        externalPort: 0,
        dialect: "",
        expiresAt: Date.now() + wish.lifetime * 1000,
      },
      nonce: spec.nonce.toHex(),
      setSize: portSet?.size ?? 1,
      filterCount: Math.max(wish.filters?.length ?? 0, old?.filterCount ?? 0),
    };
    store.save(stored);
    return { spec, stored, isNew: !old };
  });
}

/** RFC 7753 section 6.3 has clients keep their port sets apart. One that is not answered yet may get all it asks for. */
function refuseOverlap(mappings: readonly StoredMapping[], name: MappingName, size: number): void {
  const other = mappings.find((mapping) => {
    const { port, internalPort, portCount, setSize, expiresAt } = mapping;
    return expiresAt > Date.now() && isSameMapping(mapping, { ...name, port }) && port !== 0 &&
      port !== name.port &&
      internalPort < name.port + size && name.port < internalPort + (portCount || setSize);
  });
  if (!other || name.port === 0) return;
  throw new NatkitError(
    "in-use",
    `port ${
      Math.max(name.port, other.internalPort)
    } is already part of the mapping made for port ${other.port}`,
    `Ask for other ports, or unmap port ${other.port} first.`,
  );
}

export function withGrant({ spec, stored }: Claim, grant: Grant): StoredMapping {
  const { external, internalPort, portCount, dialect, lifetime } = grant;
  return {
    ...stored,
    filterCount: spec.filters?.length ?? 0,
    portCount,
    internalPort,
    externalAddress: formatAddress(external.address),
    externalPort: external.port,
    dialect,
    expiresAt: Date.now() + lifetime * 1000,
  };
}

/** After a refusal, frees the ports and drops a new nonce, unless a run has been granted the mapping with it. */
export function dropClaim({ stored, isNew }: Claim): Promise<void> {
  return MappingStore.use((store) => {
    if (store.find(stored)?.portCount !== 0) return;
    if (isNew) store.remove(stored);
    else store.save({ ...stored, portCount: 0, expiresAt: Date.now() });
  });
}
