// A server on a virtual clock, configured by the command's own flags.
import { readPolicy } from "../../../cli/dhcp/server_policy.ts";
import { SERVER_SETTINGS } from "../../../cli/dhcp/server_settings.ts";
import { flagName, resolveSettings } from "../../../cli/framework/settings.ts";
import { DHCP_COUNTERS } from "../../../lib/dhcp/server/counters.ts";
import { DhcpServer } from "../../../lib/dhcp/server/server.ts";
import { parseIpv6 } from "../../../lib/ip/address.ts";
import { duid, iaPd, option, read, v4, v6 } from "./messages.ts";

export const SERVER = option(2, duid(0xffff));
export const POOL = "--prefix-pool 2001:db8::/54,length=56";
export const SHARED = "--shared-pool 192.0.2.1-192.0.2.2,psid-length=2";

export function policyOf(line) {
  const flags = new Map();
  for (const [, name, text = "true"] of `--interface eth0 ${line}`.matchAll(/--(\S+)(?: (?!--)(\S+))?/g)) {
    const key = Object.keys(SERVER_SETTINGS).find((key) => flagName(key) === name);
    flags.set(key, [...flags.get(key) ?? [], { text, origin: `--${name}` }]);
  }
  return readPolicy(resolveSettings(SERVER_SETTINGS, [flags]));
}

export async function serverOf(line, stored = []) {
  const server = new DhcpServer(Uint8Array.fromHex(duid(0xffff)), stored, await policyOf(line), 0);
  const world = {
    server,
    now: 0,
    pass: (seconds) => server.expire(world.now += seconds * 1000),
    reload: async (line) => server.reconfigure(await policyOf(line), world.now),
    count: (name) => DHCP_COUNTERS.read([server.counts])[name],
    send(message, { link = "eth0", source = "fe80::c", isMulticast = true } = {}) {
      const datagram = { bytes: Uint8Array.fromHex(message), link, source: parseIpv6(source), isMulticast };
      const answer = server.receive(datagram, world.now);
      return answer && read(answer.toHex());
    },
    delegate: (client, wanted = undefined) => world.send(v6("request", client, SERVER, iaPd(wanted))).prefix,
    /** DISCOVER and REQUEST. Returns the acknowledgement, or undefined if there is no offer. */
    lease(client, { source, from, wrap = (message) => message, ...wish } = {}) {
      const offer = world.send(wrap(v4("discover", client, wish)), from);
      return offer && world.send(wrap(v4("request", client, { ...wish, ...offer, source })), from);
    },
    release: (client, { address, ports }) => world.send(v4("release", client, { ciaddr: address, ports })),
  };
  return world;
}
