// UPnP Device Architecture 1.1, sections 2.3 and 2.5.
import { DEVICES, deviceType, entriesIn, type IgdVersion, serviceType, type UpnpService } from "./schema.ts";
import { element, textElements, XML_DECLARATION } from "./wire/xml.ts";

export interface Identity {
  /** The root device's. */
  readonly uuid: string;
  readonly friendlyName: string;
  readonly version: IgdVersion;
  /** Grows with each start. The descriptions change only then, so it numbers them too. */
  readonly bootId: number;
}

/** miniupnpd's path, which scripts that skip discovery assume. */
export const ROOT_PATH = "/rootDesc.xml";

const SPEC_VERSION = element("specVersion", textElements({ major: 1, minor: 1 }));

export function pathsOf(
  { name }: UpnpService,
  version: IgdVersion,
): { SCPDURL: string; controlURL: string; eventSubURL: string } {
  const base = `/igd${version}/${name}`;
  return { SCPDURL: `${base}.xml`, controlURL: `${base}/control`, eventSubURL: `${base}/events` };
}

/** The unique name of the device at this place in `DEVICES`. */
export function deviceName({ uuid }: Identity, depth: number): string {
  return `uuid:${uuid.slice(0, -1)}${(parseInt(uuid.slice(-1), 16) ^ depth).toString(16)}`;
}

/** Windows and Xbox read an IGD:2 description and then never use the device. */
export function versionFor(identity: Identity, userAgent: string): IgdVersion {
  return /microsoft|fdssdp|xbox/i.test(userAgent) ? 1 : identity.version;
}

export function describeDevice(identity: Identity, version: IgdVersion): string {
  const devices = DEVICES.reduceRight((inner, { name, service }, depth) =>
    element(
      "device",
      textElements({
        deviceType: deviceType(name, version),
        friendlyName: depth === 0 ? identity.friendlyName : name,
        manufacturer: "natkit",
        modelDescription: "UPnP IGD to PCP interworking function",
        modelName: "natkit",
        UDN: deviceName(identity, depth),
      }),
      service ? element("serviceList", serviceEntry(service, version)) : "",
      inner && element("deviceList", inner),
    ), "");
  return document("root", "device", identity, devices);
}

function serviceEntry(service: UpnpService, version: IgdVersion): string {
  return element(
    "service",
    textElements({
      serviceType: serviceType(service, version),
      serviceId: `urn:upnp-org:serviceId:${service.id}`,
      ...pathsOf(service, version),
    }),
  );
}

export function describeService(identity: Identity, service: UpnpService, version: IgdVersion): string {
  const actions = entriesIn(version, service.actions).map(([name, action]) => {
    const list = (["in", "out"] as const).flatMap((direction) =>
      Object.entries(action[direction] ?? {}).map(([name, relatedStateVariable]) =>
        element("argument", textElements({ name, direction, relatedStateVariable }))
      )
    ).join("");
    return element("action", textElements({ name }), list && element("argumentList", list));
  });
  const variables = entriesIn(version, service.variables).map(([name, { type, allowed, isEvented }]) =>
    element(
      `stateVariable sendEvents="${isEvented ? "yes" : "no"}"`,
      textElements({ name, dataType: type }),
      allowed ? element("allowedValueList", ...allowed.map((value) => element("allowedValue", value))) : "",
    )
  );
  const markup = element("actionList", ...actions) + element("serviceStateTable", ...variables);
  return document("scpd", "service", identity, markup);
}

export function configId({ bootId }: Identity): number {
  return bootId % (1 << 24);
}

function document(root: string, kind: string, identity: Identity, markup: string): string {
  const tag = `${root} xmlns="urn:schemas-upnp-org:${kind}-1-0" configId="${configId(identity)}"`;
  return XML_DECLARATION + element(tag, SPEC_VERSION, markup);
}
