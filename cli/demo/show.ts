import { randomUUID } from "node:crypto";
import process from "node:process";
import { Downloads } from "../../lib/demo/downloads.ts";
import { buildDemoNetwork, DEMO_ADDRESSES, widenDemoNetwork } from "../../lib/demo/network.ts";
import { showDashboard } from "../dashboard/command.ts";
import { startCall } from "./call.ts";
import { buildNetwork, withServices } from "./stage.ts";

const { prefix, ipv4Gateway, pool } = DEMO_ADDRESSES;
const STUN_SERVER = `${ipv4Gateway}:3479`;
const USERS = ["alice", "bob"] as const;
const MORE_HOSTS = 3;
const TICK_MS = 50;

/** The dashboard over three services with traffic, inside the demo's namespace. Returns the exit status. */
export function runShow(debug: boolean): Promise<number> {
  const { clients, server } = buildNetwork(() => {
    const hosts = buildDemoNetwork();
    return { clients: widenDemoNetwork(hosts, MORE_HOSTS), server: hosts.ipv4Host };
  });
  const password = randomUUID();
  const commands = [
    `xlat nat64 --prefix ${prefix} --pool ${pool} --uplink to-ipv4 --workers 1`,
    `turn-server --listening-ip ${ipv4Gateway} --allowed-peer-ip ${ipv4Gateway} --realm example.org --workers 1 ${
      USERS.map((user) => `--user ${user}:${password}`).join(" ")
    }`,
    `stun server --listen ${STUN_SERVER}`,
  ];
  // No public server can be reached from here.
  process.env.NATKIT_STUN_SERVERS = STUN_SERVER;
  return withServices(commands.map((line) => line.split(" ")), debug, async () => {
    const downloads = new Downloads(clients, server);
    const call = await startCall(`turn:${ipv4Gateway}`, STUN_SERVER, USERS, password);
    let ticks = 0;
    const timer = setInterval(() => {
      downloads.tick(ticks);
      call(ticks++);
    }, TICK_MS);
    try {
      return await showDashboard(false);
    } finally {
      clearInterval(timer);
    }
  });
}
