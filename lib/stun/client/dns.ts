import { lookup, Resolver } from "node:dns/promises";
import { systemCode } from "../../base/errors.ts";
import { type Address, type Family, tryParseAddress } from "../../ip/endpoint.ts";

export interface ServiceRecord {
  readonly name: string;
  readonly port: number;
  readonly priority: number;
  readonly weight: number;
}

/** A name without records gives an empty list. Getting no answer at all is a rejection. */
export interface Dns {
  addresses(name: string, family: Family): Promise<Address[]>;
  services(name: string): Promise<ServiceRecord[]>;
}

/** The system's resolver, with a limit on how long each question may take. */
export function systemDns(timeoutMs = 5000): Dns {
  return {
    async addresses(name, family) {
      const found = await answerWithin(timeoutMs, lookup(name, { family, all: true }));
      return found.flatMap(({ address }) => tryParseAddress(address) ?? []);
    },
    async services(name) {
      // Half the time, since a name that needs no DNS, from the hosts file, waits for this too.
      const resolver = new Resolver({ timeout: Math.ceil(timeoutMs / 4), tries: 2 });
      try {
        return await answerWithin(timeoutMs / 2, resolver.resolveSrv(name));
      } finally {
        resolver.cancel();
      }
    },
  };
}

async function answerWithin<T>(timeoutMs: number, question: Promise<T[]>): Promise<T[]> {
  const late = Promise.withResolvers<never>();
  const timer = setTimeout(() => late.reject(new Error("the DNS server does not answer")), timeoutMs);
  try {
    return await Promise.race([question, late.promise]);
  } catch (error) {
    if (/NOTFOUND|NODATA|NONAME/.test(systemCode(error) ?? "")) return [];
    throw error;
  } finally {
    clearTimeout(timer);
  }
}
