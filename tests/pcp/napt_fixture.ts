// A PCP server on a NAT64's table.
import { ticksOf } from "../../lib/xlat/napt/layout.ts";
import { Pool } from "../../lib/xlat/napt/pool.ts";
import { NaptBackend } from "../../lib/xlat/pcp/napt_backend.ts";
import { ipv6Inside } from "../../lib/xlat/pcp/plan.ts";
import { HOST, Nat, POOL, SERVER } from "../nat64/fixture.ts";
import { ipv4, udp } from "../support/packets.ts";
import { Gateway } from "./server_fixture.ts";

export function start(options = {}, nat = new Nat(options)) {
  const table = { store: nat.store, pool: new Pool(nat.config.rules.napt.policy.pool), makeRoom() {} };
  const access = { edit: (action) => action({ ...table, now: ticksOf(nat.now) }) };
  const backend = new NaptBackend(access, ipv6Inside(nat.config.rules.prefix, []));
  const gateway = new Gateway({ backend, ports: [1, 65535] });
  return {
    nat,
    gateway,
    ask: (fields) => gateway.ask({ from: HOST, port: 2000, ...fields }),
    gets: (toPort, from = SERVER, fromPort = 4000, to = POOL) =>
      nat.send(ipv4({ from, fromPort, to, toPort }, udp())).counter === "packets4to6",
  };
}
