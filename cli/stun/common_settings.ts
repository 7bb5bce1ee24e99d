import { invalidInput, locate } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { type Endpoint, type Family, formatEndpoint, parseEndpoint } from "../../lib/ip/endpoint.ts";
import { parseUser, type User } from "../../lib/stun/auth/user.ts";
import { optional, type Resolved, toggle } from "../framework/settings.ts";
import { path, type ValueType } from "../framework/value_types.ts";

export function seconds(lowest: number, highest: number): ValueType<number> {
  return {
    placeholder: "SECONDS",
    format: (value) => value,
    parse(text) {
      const value = /^(\d+\.?\d*|\.\d+)s?$/.test(text) ? parseFloat(text) : NaN;
      if (value >= lowest && value <= highest) return value;
      throw invalidInput(
        `${quote(text)} is not a number of seconds from ${lowest} to ${highest}`,
        "Write it as 3 or 1.5.",
      );
    },
  };
}

/** `lowestPort` is 0 where the system may choose the port. */
export function endpoint(defaultPort: number, lowestPort: 0 | 1): ValueType<Endpoint> {
  return {
    placeholder: "ADDR[:PORT]",
    parse: (text) => parseEndpoint(text, defaultPort, lowestPort),
    format: formatEndpoint,
  };
}

export const user: ValueType<User> = {
  placeholder: "NAME:PASSWORD",
  parse: parseUser,
  format: ({ name }) => name,
};

export const CLIENT_SETTINGS = {
  ipv4: toggle("use IPv4 only", "4"),
  ipv6: toggle("use IPv6 only", "6"),
  ca: optional(path(), "for TLS, trust the certificates in this PEM file instead of the system's"),
  json: toggle("print JSON"),
};

type ClientSettings = Resolved<typeof CLIENT_SETTINGS>;

export function familyIn({ values: { ipv4, ipv6 } }: ClientSettings): Family | undefined {
  if (ipv4 && ipv6) {
    throw invalidInput("-4 and -6 exclude each other", "Leave both out to use both families.");
  }
  return ipv4 ? 4 : ipv6 ? 6 : undefined;
}

export async function trustIn(
  { values: { ca } }: ClientSettings,
  usesTls: boolean,
): Promise<string | undefined> {
  if (ca === undefined) return undefined;
  if (!usesTls) throw invalidInput("--ca has no effect without TLS", "Name the server by a stuns: URI.");
  const { readCertificates } = await import("../../lib/service/certificates.ts");
  return locate("--ca", () => readCertificates(ca));
}

/** Refuses settings that do not go together. `origin` is undefined for one that was not given. */
export function refuseIf(origin: string | undefined, isWrong: boolean, fault: string, remedy: string): void {
  if (origin !== undefined && isWrong) throw invalidInput(`${origin}: ${fault}`, remedy);
}
