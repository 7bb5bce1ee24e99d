import assert from "node:assert/strict";
import { Lab } from "../lab/lab.ts";
import { certificateFor } from "../lab/turn.ts";
import { NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

testNeeding(
  ["root", "openssl"],
  "STUN works over DTLS, which keeps nothing before a cookie comes back",
  async () => {
    await using lab = new Lab();
    const host = lab.host("server");
    const { cert, flags } = certificateFor(lab.files, "DNS:localhost");
    await host.start([...NATKIT, "stun", "server", "--listen", "0.0.0.0", "--dtls", ...flags]).prints(
      / ready: /,
    );
    const answer = host.must([
      ...NATKIT,
      "stun",
      "bind",
      "stuns:localhost?transport=udp",
      "--ca",
      cert,
      "--json",
    ]);
    assert.match(JSON.parse(answer).mappedAddress, /^127\.0\.0\.1:/);

    const trace = host.must(
      `exec openssl s_client -nbio -dtls1_2 -state -CAfile ${cert} -connect 127.0.0.1:5349 </dev/null 2>&1`,
    );
    assert.match(trace, /read hello verify request.*Verify return code: 0/s);
    // Two clients sent four ClientHellos, and only the two with cookies made a session.
    assert.equal(lab.services()[0].counters.connections, 2);
  },
);
