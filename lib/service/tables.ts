// The tables that services list. Endpoints are text, as in `192.0.2.1:80` and `[2001:db8::1]:80`. Users and
// descriptions are as the network sent them: pass them through `printable` before a terminal sees them.

export interface SessionRow {
  /** For `icmp`, a port is an echo identifier. */
  readonly protocol: string;
  readonly inside: string;
  readonly outside: string;
  readonly remote: string;
  /** Null but for TCP. */
  readonly state: string | null;
  readonly secondsLeft: number;
}

export interface BindingRow {
  readonly protocol: string;
  readonly inside: string;
  readonly outside: string;
  readonly kind: "dynamic" | "static" | "pcp";
  readonly sessions: number;
}

/** A host on either side of a translator, estimated from a sample of the last few seconds. Busiest first. */
export interface TalkerRow {
  readonly address: string;
  readonly bitsPerSecond: number;
  readonly sentBitsPerSecond: number;
  readonly receivedBitsPerSecond: number;
  readonly packetsPerSecond: number;
}

/** One of up to 64 equal parts of a CE's port set, in order. It may span several of the set's ranges. */
export interface PortsRow {
  readonly firstPort: number;
  readonly lastPort: number;
  /** How many ports it has for each protocol, and how many each has in use. */
  readonly ports: number;
  readonly tcp: number;
  readonly udp: number;
  readonly icmp: number;
}

export interface AllocationRow {
  readonly id: number;
  readonly user: string;
  readonly transport: string;
  readonly client: string;
  /** Two for a dual allocation. */
  readonly relayed: readonly string[];
  readonly secondsLeft: number;
  readonly permissions: number;
  readonly channels: number;
  readonly bytesToPeers: number;
  readonly bytesToClient: number;
}

/** The sums over an account's present allocations. Most allocations first. */
export interface UserRow {
  readonly user: string;
  readonly allocations: number;
  readonly bytesToPeers: number;
  readonly bytesToClient: number;
}

export interface MappingRow {
  readonly kind: "MAP" | "PEER" | "NAT-PMP" | "static" | "UPnP";
  readonly protocol: string;
  readonly internal: string;
  /** Its address is 0.0.0.0 while an IGD's PCP server does not carry the mapping. */
  readonly external: string;
  readonly portCount: number;
  /** The remote ends that it is for. Empty for any. */
  readonly remotes: readonly string[];
  /** Null if it has no end. */
  readonly secondsLeft: number | null;
  /** The authenticated user who owns it. */
  readonly user: string | null;
  readonly description: string | null;
}

export interface LeaseRow {
  /** A delegated prefix or an IPv4 address. */
  readonly leased: string;
  /** These three are null unless the address is shared. */
  readonly psid: number | null;
  readonly psidLength: number | null;
  readonly offset: number | null;
  /** For IPv4, the CE's end of the softwire. For a prefix, the client if no relay is between. */
  readonly peer: string | null;
  readonly secondsLeft: number;
  readonly site: string;
  readonly client: string;
}

export interface Rows {
  sessions: SessionRow;
  bindings: BindingRow;
  talkers: TalkerRow;
  ports: PortsRow;
  allocations: AllocationRow;
  users: UserRow;
  mappings: MappingRow;
  leases: LeaseRow;
}

export type TableName = keyof Rows;
export type Column<Table extends TableName> = keyof Rows[Table] & string;
/** How a column is filtered and sorted. An `address` may have a port, and a cell may hold several. */
export type ColumnType = "address" | "text" | "number";

/** In the order in which they are shown. */
export const COLUMNS: { readonly [Table in TableName]: Readonly<Record<Column<Table>, ColumnType>> } = {
  sessions: {
    protocol: "text",
    inside: "address",
    outside: "address",
    remote: "address",
    state: "text",
    secondsLeft: "number",
  },
  bindings: { protocol: "text", inside: "address", outside: "address", kind: "text", sessions: "number" },
  talkers: {
    address: "address",
    bitsPerSecond: "number",
    sentBitsPerSecond: "number",
    receivedBitsPerSecond: "number",
    packetsPerSecond: "number",
  },
  ports: {
    firstPort: "number",
    lastPort: "number",
    ports: "number",
    tcp: "number",
    udp: "number",
    icmp: "number",
  },
  allocations: {
    id: "number",
    user: "text",
    transport: "text",
    client: "address",
    relayed: "address",
    secondsLeft: "number",
    permissions: "number",
    channels: "number",
    bytesToPeers: "number",
    bytesToClient: "number",
  },
  users: { user: "text", allocations: "number", bytesToPeers: "number", bytesToClient: "number" },
  mappings: {
    kind: "text",
    protocol: "text",
    internal: "address",
    external: "address",
    portCount: "number",
    remotes: "address",
    secondsLeft: "number",
    user: "text",
    description: "text",
  },
  leases: {
    leased: "address",
    psid: "number",
    psidLength: "number",
    offset: "number",
    peer: "address",
    secondsLeft: "number",
    site: "text",
    client: "text",
  },
};

export const TABLE_NAMES = Object.keys(COLUMNS) as TableName[];
