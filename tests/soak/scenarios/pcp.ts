import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { asUnit, FAULT_NEEDS } from "../../faults/support.ts";
import { CARRIER, carrierLab, HOME, isReachable, NEIGHBOUR, upnpc } from "../../igd/lab.ts";
import { Sockets } from "../../interop/pcp_server_support.ts";
import { GATEWAY, gatewayLab, INSIDE, OUTSIDE, startLoad, statusOf } from "../../lab/pcp.ts";
import { startNatkit } from "../../lab/topologies.ts";
import { makeCertificate } from "../../support/certificates.ts";
import { executable } from "../../support/cli.ts";

const NEEDS = [...FAULT_NEEDS, "nft", "python3"];
const SERVER = "pcp server --internal lan --external wan --min-lifetime 1";

const startUnit = (lab, host, unit, line) =>
  startNatkit(host, line.split(" "), asUnit(lab, `natkit-${unit}.service`));

async function runLoad(...args) {
  const load = startLoad(...args);
  assert.equal(await load.closed, 0, load.stderr);
}

/** A server whose established traffic goes through the mapping of `pcp map --keep`. */
async function startServer(lab, serverFlags, clientFlags) {
  const { inside, gateway, outside } = lab;
  inside.must(`ip address add ${NEIGHBOUR}/24 dev eth0`);
  const server = await startUnit(lab, gateway, "pcp-server", SERVER + serverFlags);
  const keep = await inside.start(`exec ${executable()} pcp map udp 2000 --keep --lifetime 120${clientFlags}`)
    .prints(/ -> /);
  const [near, far] = [new Sockets(inside, INSIDE.ipv4), new Sockets(outside, OUTSIDE.ipv4)];
  await near.listen(2000);
  return {
    services: { server, "map --keep": keep },
    async check() {
      await near.gets(2000, far.send(4000, [GATEWAY.wan, 2000]));
      const { mappedPorts, authHalfOpen = 0 } = await statusOf(lab, "pcp");
      assert.ok(mappedPorts <= 2 * 256 && authHalfOpen <= 2 * 16);
      assert.doesNotMatch(keep.stderr, /not renewed/);
    },
  };
}

export const scenarios = [{
  name: "server",
  needs: NEEDS,
  capMb: 200,
  lab: gatewayLab,
  start: async (lab) => ({
    ...await startServer(lab, "", ""),
    load(phase, seconds) {
      const [kind, rate] = { usual: ["pcp", 1], tenfold: ["pcp", 10], flood: ["pcpFlood", 1000] }[phase];
      return runLoad(lab.inside, kind, NEIGHBOUR, GATEWAY.lan, rate, seconds);
    },
  }),
}, {
  name: "auth",
  needs: [...NEEDS, "openssl"],
  capMb: 200,
  lab: gatewayLab,
  async start(lab) {
    const { cert, key } = makeCertificate(lab.files, "gateway", "DNS:gateway.example");
    lab.gateway.must(["chmod", "a+r", key]);
    const login = ` --user alice:secret --ca ${cert}`;
    const flags = ` --require-auth --cert ${cert} --pkey ${key} --user alice:secret --session-lifetime 20`;
    return {
      ...await startServer(lab, flags, login),
      async load(phase, seconds) {
        if (phase === "flood") {
          return await runLoad(lab.inside, "pcpFlood", NEIGHBOUR, GATEWAY.lan, 1000, seconds);
        }
        for (const end = performance.now() + seconds * 1000; performance.now() < end;) {
          const client = lab.inside.start(
            `exec ${executable()} pcp map udp 3000 --lifetime 2 --timeout 30${login}`,
          );
          await sleep(Math.min(phase === "usual" ? 10_000 : 1000, end - performance.now()));
          assert.equal(await client.closed, 0, client.stderr);
        }
      },
    };
  },
}, {
  name: "igd",
  needs: [...NEEDS, "upnpc"],
  capMb: 200,
  lab: () => carrierLab(true),
  async start(lab) {
    await startUnit(lab, lab.carrier, "pcp-server", SERVER);
    const igd = await startUnit(
      lab,
      lab.home,
      "igd",
      `pcp igd --internal lan --external wan --server ${CARRIER}`,
    );
    assert.match(await upnpc(lab, "-a @ 7001 8001 TCP"), /is redirected/);
    return {
      services: { igd },
      load(phase, seconds) {
        const [kind, rate] = { usual: ["upnp", 0.5], tenfold: ["upnp", 5], flood: ["upnpFlood", 500] }[phase];
        return runLoad(lab.inside, kind, NEIGHBOUR, HOME, rate, seconds);
      },
      async check() {
        assert.equal(await isReachable(lab, "tcp", 8001), true);
        const { mappings, subscriptions } = await statusOf(lab, "igd");
        assert.ok(mappings <= 128 + 1 && subscriptions <= 8);
      },
    };
  },
}];
