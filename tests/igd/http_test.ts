import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { test } from "node:test";
import { deliver, HttpServer } from "../../lib/igd/http_driver.ts";
import { eventually } from "../support/child.ts";
import { counting } from "./fixture.ts";

const LOOPBACK = 0x7f000001;
const echo = ({ body }) => Promise.resolve({ status: 200, xml: `<a>é${body}</a>` });

async function serving(handlers = {}, patienceMs = 60_000) {
  const { counts, count } = counting();
  const http = new HttpServer({
    count,
    admits: () => true,
    answer: echo,
    failed: assert.ifError,
    ...handlers,
  }, patienceMs);
  await once(http.server.listen(0, "127.0.0.1"), "listening");
  const { port } = http.server.address();
  const open = (text = "") => {
    const client = { text: "", socket: connect(port, "127.0.0.1").setEncoding("utf8").on("error", () => {}) };
    client.socket.on("data", (more) => client.text += more).write(text);
    return Object.assign(client, {
      whole: new Promise((done) => client.socket.on("close", () => done(client.text))),
    });
  };
  return { counts, port, open, [Symbol.dispose]: () => http.close() };
}

test("it answers fetch, HEAD, a client that waits to continue, and one that has closed its side", async () => {
  using http = await serving();
  const response = await fetch(`http://127.0.0.1:${http.port}/`, { method: "POST", body: "b" });
  assert.equal(await response.text(), "<a>éb</a>");
  assert.match(await http.open("HEAD / HTTP/1.0\n\n").whole, /Content-Length: 9\r\n.*\r\n\r\n$/s);
  const client = http.open("POST / HTTP/1.1\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n");
  await eventually(() => client.text === "HTTP/1.1 100 Continue\r\n\r\n");
  client.socket.end("c");
  assert.match(await client.whole, /200 OK.*<a>éc<\/a>$/s);
});

test("it refuses what is large, malformed, slow or from outside, and counts it", async () => {
  using http = await serving();
  assert.match(
    await http.open(`POST / HTTP/1.1\nContent-Length: 99999\n\n${"a".repeat(99999)}`).whole,
    /^HTTP\/1.1 413/,
  );
  assert.match(await http.open("hello\n\n").whole, /^HTTP\/1.1 400/);
  using impatient = await serving({}, 20);
  using closed = await serving({ admits: () => false });
  assert.deepEqual([await impatient.open("GET /").whole, await closed.open("GET / HTTP/1.0\n\n").whole], [
    "",
    "",
  ]);
  assert.deepEqual([http.counts, impatient.counts, closed.counts], [
    { requestsTooLarge: 1, requestsMalformed: 1 },
    { requestsTimedOut: 1 },
    { strangersIgnored: 1 },
  ]);
});

test("a host has 16 connections, and hanging up frees none while its action runs", async () => {
  const gate = Promise.withResolvers();
  let running = 0;
  using http = await serving({ answer: () => (running++, gate.promise) });
  const request = "GET / HTTP/1.0\n\n";
  const clients = Array.from({ length: 16 }, () => http.open(request));
  await eventually(() => running === 16);
  for (const { socket } of clients) socket.destroy();
  assert.deepEqual([await http.open(request).whole, http.counts], ["", { connectionsRefused: 1 }]);
  gate.resolve({ status: 404 });
  await eventually(async () => (await http.open(request).whole).includes("404"));
});

test("an event goes to the first callback that takes it", async () => {
  const heard = [];
  const server = createServer((client) =>
    client.on("error", () => {}).on("data", (status) => {
      heard.push(String(status));
      client.end(`HTTP/1.1 ${status} Whatever\r\n\r\n`);
    })
  );
  await once(server.listen(0, "127.0.0.1"), "listening");
  const to = { address: LOOPBACK, port: server.address().port };
  const send = (...statuses) =>
    deliver(
      { attempts: statuses.map((message) => ({ to, message })), finish: () => heard.push("finished") },
      new AbortController().signal,
    );
  const results = [await send("302", "200", "201"), await send("412")];
  server.close();
  assert.deepEqual([results, heard], [[true, false], ["302", "200", "finished", "412", "finished"]]);
});
