// The services of an Internet Gateway Device, from which its descriptions and its answers are both made.

export type IgdVersion = 1 | 2;

export interface Variable {
  readonly type: "string" | "boolean" | "ui2" | "ui4";
  readonly allowed?: readonly string[];
  readonly isEvented?: boolean;
  readonly since?: IgdVersion;
}

/** Arguments in order, each with its related state variable. */
type Arguments = Readonly<Record<string, string>>;

export interface Action {
  readonly in?: Arguments;
  readonly out?: Arguments;
  readonly since?: IgdVersion;
}

export interface UpnpService {
  readonly name: string;
  readonly id: string;
  readonly newest: IgdVersion;
  readonly actions: Readonly<Record<string, Action>>;
  readonly variables: Readonly<Record<string, Variable>>;
}

const KEY = {
  NewRemoteHost: "RemoteHost",
  NewExternalPort: "ExternalPort",
  NewProtocol: "PortMappingProtocol",
};
const TARGET = {
  NewInternalPort: "InternalPort",
  NewInternalClient: "InternalClient",
  NewEnabled: "PortMappingEnabled",
  NewPortMappingDescription: "PortMappingDescription",
  NewLeaseDuration: "PortMappingLeaseDuration",
};
const RANGE = {
  NewStartPort: "ExternalPort",
  NewEndPort: "ExternalPort",
  NewProtocol: "PortMappingProtocol",
  NewManage: "A_ARG_TYPE_Manage",
};

const CONNECTION_ACTIONS = {
  SetConnectionType: { in: { NewConnectionType: "ConnectionType" } },
  GetConnectionTypeInfo: {
    out: { NewConnectionType: "ConnectionType", NewPossibleConnectionTypes: "PossibleConnectionTypes" },
  },
  RequestConnection: {},
  ForceTermination: {},
  GetStatusInfo: {
    out: {
      NewConnectionStatus: "ConnectionStatus",
      NewLastConnectionError: "LastConnectionError",
      NewUptime: "Uptime",
    },
  },
  GetNATRSIPStatus: { out: { NewRSIPAvailable: "RSIPAvailable", NewNATEnabled: "NATEnabled" } },
  GetGenericPortMappingEntry: {
    in: { NewPortMappingIndex: "PortMappingNumberOfEntries" },
    out: { ...KEY, ...TARGET },
  },
  GetSpecificPortMappingEntry: { in: KEY, out: TARGET },
  AddPortMapping: { in: { ...KEY, ...TARGET } },
  AddAnyPortMapping: { since: 2, in: { ...KEY, ...TARGET }, out: { NewReservedPort: "ExternalPort" } },
  DeletePortMapping: { in: KEY },
  DeletePortMappingRange: { since: 2, in: RANGE },
  GetExternalIPAddress: { out: { NewExternalIPAddress: "ExternalIPAddress" } },
  GetListOfPortMappings: {
    since: 2,
    in: { ...RANGE, NewNumberOfPorts: "PortMappingNumberOfEntries" },
    out: { NewPortListing: "A_ARG_TYPE_PortListing" },
  },
} as const;

export const CONNECTION: UpnpService = {
  name: "WANIPConnection",
  id: "WANIPConn1",
  newest: 2,
  actions: CONNECTION_ACTIONS,
  variables: {
    ConnectionType: { type: "string" },
    PossibleConnectionTypes: { type: "string", allowed: ["Unconfigured", "IP_Routed"], isEvented: true },
    ConnectionStatus: {
      type: "string",
      allowed: ["Unconfigured", "Connected", "Disconnected"],
      isEvented: true,
    },
    Uptime: { type: "ui4" },
    LastConnectionError: { type: "string", allowed: ["ERROR_NONE", "ERROR_UNKNOWN"] },
    RSIPAvailable: { type: "boolean" },
    NATEnabled: { type: "boolean" },
    ExternalIPAddress: { type: "string", isEvented: true },
    PortMappingNumberOfEntries: { type: "ui2", isEvented: true },
    PortMappingEnabled: { type: "boolean" },
    PortMappingLeaseDuration: { type: "ui4" },
    RemoteHost: { type: "string" },
    ExternalPort: { type: "ui2" },
    InternalPort: { type: "ui2" },
    PortMappingProtocol: { type: "string", allowed: ["TCP", "UDP"] },
    InternalClient: { type: "string" },
    PortMappingDescription: { type: "string" },
    SystemUpdateID: { type: "ui4", isEvented: true, since: 2 },
    A_ARG_TYPE_Manage: { type: "boolean", since: 2 },
    A_ARG_TYPE_PortListing: { type: "string", since: 2 },
  },
};

const INTERFACE_ACTIONS = {
  GetCommonLinkProperties: {
    out: {
      NewWANAccessType: "WANAccessType",
      NewLayer1UpstreamMaxBitRate: "Layer1UpstreamMaxBitRate",
      NewLayer1DownstreamMaxBitRate: "Layer1DownstreamMaxBitRate",
      NewPhysicalLinkStatus: "PhysicalLinkStatus",
    },
  },
  GetTotalBytesSent: { out: { NewTotalBytesSent: "TotalBytesSent" } },
  GetTotalBytesReceived: { out: { NewTotalBytesReceived: "TotalBytesReceived" } },
  GetTotalPacketsSent: { out: { NewTotalPacketsSent: "TotalPacketsSent" } },
  GetTotalPacketsReceived: { out: { NewTotalPacketsReceived: "TotalPacketsReceived" } },
} as const;

const COMMON_INTERFACE: UpnpService = {
  name: "WANCommonInterfaceConfig",
  id: "WANCommonIFC1",
  newest: 1,
  actions: INTERFACE_ACTIONS,
  variables: {
    WANAccessType: { type: "string", allowed: ["DSL", "POTS", "Cable", "Ethernet"] },
    Layer1UpstreamMaxBitRate: { type: "ui4" },
    Layer1DownstreamMaxBitRate: { type: "ui4" },
    PhysicalLinkStatus: { type: "string", allowed: ["Up", "Down"], isEvented: true },
    TotalBytesSent: { type: "ui4" },
    TotalBytesReceived: { type: "ui4" },
    TotalPacketsSent: { type: "ui4" },
    TotalPacketsReceived: { type: "ui4" },
  },
};

export type ActionName = keyof typeof CONNECTION_ACTIONS | keyof typeof INTERFACE_ACTIONS;

export const SERVICES: readonly UpnpService[] = [COMMON_INTERFACE, CONNECTION];

/** From the root inwards: each holds the next. */
export const DEVICES: readonly { readonly name: string; readonly service?: UpnpService }[] = [
  { name: "InternetGatewayDevice" },
  { name: "WANDevice", service: COMMON_INTERFACE },
  { name: "WANConnectionDevice", service: CONNECTION },
];

export function deviceType(name: string, version: IgdVersion): string {
  return `urn:schemas-upnp-org:device:${name}:${version}`;
}

export function serviceType({ name, newest }: UpnpService, version: IgdVersion): string {
  return `urn:schemas-upnp-org:service:${name}:${Math.min(version, newest)}`;
}

/** The actions or variables that a version has. */
export function entriesIn<T extends { readonly since?: IgdVersion }>(
  version: IgdVersion,
  items: Readonly<Record<string, T>>,
): [string, T][] {
  return Object.entries(items).filter(([, { since = 1 }]) => since <= version);
}
