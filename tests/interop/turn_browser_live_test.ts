import assert from "node:assert/strict";
import { LISTENING, startTurn, turnLab } from "../lab/turn.ts";
import { testNeeding } from "../support/needs.ts";

const PAGE = `<script>
async function call(transport) {
  const server = { urls: "turn:192.0.2.1?transport=" + transport, username: "alice", credential: "secret" };
  const [caller, callee] = [0, 1].map(() => new RTCPeerConnection({ iceServers: [server], iceTransportPolicy: "relay" }));
  const described = async (end) => {
    const gathered = new Promise((resolve) => end.onicecandidate = ({ candidate }) => candidate || resolve());
    await end.setLocalDescription();
    await gathered;
    return end.localDescription;
  };
  callee.ondatachannel = ({ channel }) => channel.onmessage = ({ data }) => channel.send(data + " and back");
  const channel = caller.createDataChannel("test");
  channel.onopen = () => channel.send("there");
  const echo = new Promise((resolve) => channel.onmessage = resolve);
  await callee.setRemoteDescription(await described(caller));
  await caller.setRemoteDescription(await described(callee));
  const { data } = await echo;
  const own = [...(await caller.getStats()).values()].find(({ type }) => type === "local-candidate");
  return [data, own.candidateType, own.relayProtocol].join(" ");
}
Promise.all(["udp", "tcp"].map(call)).then((results) => console.log("RESULT " + results.join("; ") + " END"), (error) => console.log("RESULT " + error + " END"));
</script>`;

testNeeding(
  ["root", "chromium", "turnutils_peer", "openssl"],
  "Chromium, forced to relay, exchanges data over UDP and TCP",
  async () => {
    await using lab = await turnLab();
    await startTurn(lab.relay, LISTENING);
    // Chromium uses only the interface of the default route. This one leads no further than the lab.
    lab.client.must("ip route add default via 192.0.2.1");
    const quiet = [
      "--disable-gpu",
      "--no-first-run",
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
    ];
    const own = [
      `--user-data-dir=${lab.files.file("profile")}`,
      `file://${lab.files.file("call.html", PAGE)}`,
    ];
    // The lab needs root, and as root Chromium starts only without its sandbox. A PID namespace ends all of it at once.
    const browser = lab.client.start([
      ...["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"],
      ...[
        "chromium",
        "--headless",
        "--no-sandbox",
        "--enable-logging=stderr",
        "--remote-debugging-port=0",
        ...quiet,
        ...own,
      ],
    ]);
    await browser.prints(/RESULT .* END/);
    assert.match(browser.stderr, /RESULT there and back relay udp; there and back relay tcp END/);
    assert.ok(lab.services()[0].counters.packetsToClients > 10);
  },
);
