// Runs in the client host of `turnLab`, against its server.
//   hold stun|turn                   keeps a session on each transport, and prints how many answers each has had
//   churn stun|turn RATE SECONDS     starts and ends that many sessions a second
//   flood stun|turn RATE SECONDS     sends that many unauthenticated datagrams a second, and opens idle connections
import { createSocket } from "node:dgram";
import { connect } from "node:net";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { stunBind } from "../../lib/stun/api.ts";
import { field } from "../../lib/stun/wire/attribute.ts";
import { PADDING } from "../../lib/stun/wire/attributes.ts";
import { openTurnRelay } from "../../lib/turn/api.ts";
import { build } from "../stun/fixture.ts";
import { build as buildMs } from "./ms_simulation.ts";

const [SERVER, ECHO] = ["192.0.2.1", "198.51.100.2:3480"];
const KINDS = { udp: ["udp", false], tcp: ["tcp", false], msTurn: ["udp", true] };
const [mode, service, rate, seconds] = process.argv.slice(2);

/** Returns the relay and a function that has the peer send an echo. */
async function call([transport, msTurn], onData) {
  const options = { username: "alice", password: "secret", msTurn, onData };
  const relay = await openTurnRelay(`turn:${SERVER}?transport=${transport}`, options);
  await relay.permit(ECHO);
  return { relay, ask: () => relay.send(ECHO, new Uint8Array(160)) };
}

async function hold() {
  const answers = {};
  const counter = (name) => (answers[name] = 0, () => answers[name]++);
  const asks = [];
  if (service === "turn") {
    for (const [name, kind] of Object.entries(KINDS)) asks.push((await call(kind, counter(name))).ask);
  } else {
    const udp = createSocket("udp4").on("message", counter("udp"));
    const tcp = connect(3478, SERVER).on("data", counter("tcp")).on("error", () => {});
    asks.push(() => udp.send(build(), 3478, SERVER, () => {}), () => tcp.write(build()));
  }
  setInterval(() => {
    for (const ask of asks) ask();
    console.log(JSON.stringify(answers));
  }, 50);
}

/** Calls `action` with 0, 1, ... at the rate, and waits for all. */
async function paced(action) {
  const [began, running] = [performance.now(), []];
  for (let done = 0; done < rate * seconds; await sleep(10)) {
    const due = Math.min((performance.now() - began) / 1000, seconds) * rate;
    while (done < due) running.push(action(done++));
  }
  await Promise.all(running);
}

async function session(index) {
  if (service === "stun") {
    return await stunBind(SERVER, { transport: index % 2 ? "udp" : "tcp", timeoutSeconds: 30 });
  }
  const { relay, ask } = await call(Object.values(KINDS)[index % 3], () => {});
  for (let count = 0; count < 10; count++, await sleep(100)) ask();
  await relay.close();
}

async function flood() {
  const socket = createSocket("udp4");
  const method = service === "turn" ? 3 : 1;
  const requests = [build([], { method }), build([field(PADDING, 4000)], { method }), buildMs(3, {})];
  await paced((index) => {
    socket.send(requests[index % 3], 3478, SERVER, () => {});
    if (index % 4 !== 0) return;
    const idle = connect(3478, SERVER).resume();
    return new Promise((resolve) => idle.on("connect", resolve).on("error", resolve));
  });
  // The server has accepted every earlier connection by the time it answers on this one.
  await stunBind(SERVER, { transport: "tcp", timeoutSeconds: 30 });
}

if (mode === "hold") await hold();
else {
  await (mode === "flood" ? flood() : paced(session));
  process.exit();
}
