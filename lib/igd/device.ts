// Answers the HTTP requests of control points.
import { messageOf } from "../base/errors.ts";
import { formatIpv4, type Ipv4 } from "../ip/address.ts";
import { type Endpoint, formatAddress, formatEndpoint } from "../ip/endpoint.ts";
import { log } from "../service/log.ts";
import { ACTIONS, freshVariablesFor, type Gateway, variablesFor } from "./actions.ts";
import { Arguments } from "./arguments.ts";
import {
  describeDevice,
  describeService,
  type Identity,
  pathsOf,
  ROOT_PATH,
  versionFor,
} from "./description.ts";
import { type Notification, Subscriptions } from "./events.ts";
import { Fault } from "./faults.ts";
import { type ActionName, entriesIn, type IgdVersion, SERVICES, serviceType } from "./schema.ts";
import type { HttpRequest, HttpResponse } from "./wire/http.ts";
import { type Call, CONTROL_NAMESPACE, formatFault, formatResult, parseCall } from "./wire/soap.ts";
import { element, textElements } from "./wire/xml.ts";

/** The faults by which a client learns that a list has ended or a port is free. */
const EVERYDAY_FAULTS = [713, 714, 730];

interface Resource {
  readonly methods: readonly string[];
  answer(request: HttpRequest, host: Ipv4): HttpResponse | Promise<HttpResponse>;
}

export class Device {
  readonly subscriptions: Subscriptions;
  readonly #gateway: Gateway;
  readonly #versions: readonly IgdVersion[];
  readonly #resources = new Map<string, Resource>();
  readonly #warn: (message: string) => void;

  /** `warn` is told why an action failed. */
  constructor(identity: Identity, gateway: Gateway, warn: (message: string) => void) {
    this.#gateway = gateway;
    this.#warn = warn;
    this.#versions = identity.version === 1 ? [1] : [1, 2];
    this.subscriptions = new Subscriptions(gateway.count);
    this.#addDescription(
      ROOT_PATH,
      ({ headers }) => describeDevice(identity, versionFor(identity, headers.get("user-agent") ?? "")),
    );
    for (const version of this.#versions) {
      for (const service of SERVICES) {
        const { SCPDURL, controlURL, eventSubURL } = pathsOf(service, version);
        this.#addDescription(SCPDURL, () => describeService(identity, service, version));
        this.#resources.set(controlURL, { methods: ["POST"], answer: (...asked) => this.#control(...asked) });
        this.#resources.set(eventSubURL, {
          methods: ["SUBSCRIBE", "UNSUBSCRIBE"],
          answer: async (request, host) => {
            // So that the first event has it.
            if (request.headers.has("callback")) await gateway.table.externalAddress(host);
            return this.subscriptions.handle(request, { host, service, version }, gateway.now());
          },
        });
      }
    }
  }

  /** `own` is where the request came to. */
  async answer(request: HttpRequest, host: Ipv4, own: Endpoint): Promise<HttpResponse> {
    // A web page can have its own name resolve to us, but cannot make a browser hide or change that name.
    const named = request.headers.get("host");
    if (named !== undefined && named !== formatEndpoint(own) && named !== formatAddress(own.address)) {
      this.#gateway.count("wrongHostHeader");
      return { status: 403 };
    }
    const resource = this.#resources.get(request.target.replace(/^(http:\/\/[^/]*)?\/*/i, "/"));
    if (resource === undefined) return { status: 404 };
    const { methods } = resource;
    if (!methods.includes(request.method)) return { status: 405, headers: { Allow: methods.join(", ") } };
    return await resource.answer(request, host);
  }

  eventsDue(): Notification[] {
    const { now, table } = this.#gateway;
    return this.subscriptions.due(now(), (host) => variablesFor(table, host));
  }

  #addDescription(path: string, describe: (request: HttpRequest) => string): void {
    this.#resources.set(path, {
      methods: ["GET", "HEAD"],
      answer: (request) => {
        this.#gateway.count("descriptionsServed");
        return { status: 200, xml: describe(request) };
      },
    });
  }

  /** Needing SOAPACTION also keeps web pages out: a browser asks leave to send it, and gets none. */
  async #control({ headers, body }: HttpRequest, host: Ipv4): Promise<HttpResponse> {
    const { count } = this.#gateway;
    const call = parseCall(headers.get("soapaction") ?? "", body);
    if (call === undefined) {
      count("requestsMalformed");
      return { status: 400 };
    }
    count("actions");
    // The call's own version decides, whichever description its client read.
    const version = call.serviceType.endsWith(":2") ? 2 : 1;
    try {
      return {
        status: 200,
        headers: { EXT: "" },
        xml: formatResult(call, await this.#act(call, host, version)),
      };
    } catch (error) {
      count("actionsFailed");
      const fault = error instanceof Fault ? error : new Fault(messageOf(error), 501);
      const [code, description] = fault.errorIn(version);
      const line = `${call.action.slice(0, 40)} from ${
        formatIpv4(host)
      } failed with ${code}: ${fault.message}`;
      if (EVERYDAY_FAULTS.includes(code)) log.debug`${line}`;
      else this.#warn(line);
      return { status: 500, headers: { EXT: "" }, xml: formatFault(code, description) };
    }
  }

  async #act(call: Call, host: Ipv4, version: IgdVersion): Promise<string> {
    const args = new Arguments(call.args);
    if (call.serviceType === CONTROL_NAMESPACE && call.action === "QueryStateVariable") {
      const values = new Map(Object.entries(await freshVariablesFor(this.#gateway.table, host)));
      const value = values.get(args.text("varName").trim());
      if (value === undefined) throw new Fault("the variable is not evented", 404);
      return textElements({ return: value });
    }

    // Some clients call every connection a PPP one, and its actions are the same.
    const type = call.serviceType.replace(":WANPPPConnection:", ":WANIPConnection:");
    const service = SERVICES.find((service) => serviceType(service, version) === type);
    const action = new Map(service && entriesIn(version, service.actions)).get(call.action);
    if (action === undefined || !this.#versions.includes(version)) throw new Fault("it is not offered", 401);
    const fields = await ACTIONS[call.action as ActionName]({ ...this.#gateway, host, version, args }) ?? {};
    return Object.keys(action.out ?? {}).map((name) =>
      // miniupnpc reads the listing only as CDATA. It cannot end early, since its text has `>` escaped.
      name === "NewPortListing"
        ? element(name, `<![CDATA[${fields[name]}]]>`)
        : textElements({ [name]: fields[name] })
    ).join("");
  }
}
