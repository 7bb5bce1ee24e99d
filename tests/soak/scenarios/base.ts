// What every service shares: scrapes, status requests and reloads, and clients that connect and say nothing.
import assert from "node:assert/strict";
import { Lab } from "../../lab/lab.ts";
import { startNatkit } from "../../lab/topologies.ts";
import { executable } from "../../support/cli.ts";

const CLIENTS = `
import glob, os, signal, socket, sys, time
pid, rate, seconds, silent = int(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3]), sys.argv[4] == "flood"
control = glob.glob(os.environ["NATKIT_RUN_DIR"] + "/*.sock")[0]
asks = [(socket.AF_INET, ("127.0.0.1", 9100), b"GET /metrics HTTP/1.0\\n\\n"), (socket.AF_UNIX, control, b'{"command":"status"}\\n')]
end, held, count = time.monotonic() + seconds, [], 0
while time.monotonic() < end:
    count += 1
    if count % 20 == 0 and not silent: os.kill(pid, signal.SIGHUP)
    for family, address, request in asks:
        client = socket.socket(family)
        client.connect(address)
        if silent: held = held[-99:] + [client]
        else:
            client.sendall(request)
            assert client.makefile("rb").read()
    time.sleep(1 / rate)`;
const RATES = { usual: 2, tenfold: 20, flood: 100 };

export const scenarios = [{
  name: "watched",
  needs: ["root", "python3"],
  capMb: 150,
  lab: () => new Lab(),
  async start(lab) {
    const host = lab.host("one");
    const args = ["stun", "server", "--listen", "127.0.0.1", "--metrics", "127.0.0.1:9100"];
    const stun = await startNatkit(host, args, [executable()]);
    const succeeds = async (command) => {
      const child = host.start(command);
      assert.equal(await child.closed, 0, child.stderr);
    };
    return {
      services: { stun },
      load: (phase, seconds) =>
        succeeds(["python3", "-c", CLIENTS, ...[stun.pid, RATES[phase], seconds, phase].map(String)]),
      check: () => succeeds([executable(), "stun", "bind", "127.0.0.1"]),
    };
  },
}];
