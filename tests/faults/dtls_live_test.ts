import assert from "node:assert/strict";
import { Lab } from "../lab/lab.ts";
import { certificateFor, CREDENTIALS, statusOf } from "../lab/turn.ts";
import { build } from "../stun/fixture.ts";
import { eventually } from "../support/child.ts";
import { executable } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const SERVERS = {
  stun: ["stun", "server", "--listen", "0.0.0.0", "--listen", "127.0.0.1:3480", "--listen", "::", "--dtls"],
  batched: ["turn-server", ...CREDENTIALS, "--workers", "1"],
  portable: ["turn-server", ...CREDENTIALS, "--datapath", "portable"],
};

/** On a blocking socket, a handshake that resumes after a delay ends in a read that waits for ever. */
const CLIENT = "exec openssl s_client -dtls1_2 -nbio";

async function followsAddresses([name, command]) {
  await using lab = new Lab();
  const host = lab.host(name);
  const { cert, flags } = certificateFor(lab.files, "DNS:localhost");
  const server = await host.start([executable(), ...command, ...flags]).prints(/ ready: /);
  const listens = (address) => host.must(["ss", "-Hlnu", "src", `${address}:5349`]) !== "";

  host.must("for address in 192.0.2.7 2001:db8::7 192.0.2.8; do ip address add $address dev lo; done");
  for (const address of ["192.0.2.7", "[2001:db8::7]"]) {
    // turn-server first tries an address on a socket that it closes again.
    if (name !== "stun") await server.prints(new RegExp(`now listening on .*${RegExp.escape(address)}:`));
    await eventually(() => listens(address));
    const client = host.start(
      `${CLIENT} -CAfile ${cert} -connect ${address}:5349 </dev/null`,
    );
    assert.equal(await client.ends(), 0, `${name} ${address}`);
    assert.match(client.stdout, /Cipher is ECDHE.*Verify return code: 0/s);
  }
  if (name !== "stun") return;

  // A session keeps its socket, for the address to return to. With a request, it lasts ten minutes.
  host.start(
    `${CLIENT} -quiet -connect 192.0.2.7:5349 <${lab.files.file("request", build())}`,
  );
  await eventually(async () => (await statusOf(lab)).counters.bindings === 1);
  await eventually(() => listens("192.0.2.8"));
  host.must("ip address delete 192.0.2.7/32 dev lo; ip address delete 192.0.2.8/32 dev lo");
  await eventually(() => !listens("192.0.2.8"));
  assert.ok(listens("192.0.2.7"));
}

testNeeding(["root", "openssl"], "DTLS under a wildcard follows the host's addresses", async () => {
  const results = await Promise.allSettled(Object.entries(SERVERS).map(followsAddresses));
  for (const { reason } of results) if (reason) throw reason;
});
