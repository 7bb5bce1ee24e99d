import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";
import { parseRedisAddress } from "../../lib/turn/driver/redis_address.ts";
import { RedisLink } from "../../lib/turn/driver/redis_link.ts";
import { eventually } from "../support/child.ts";

test("a connection to Redis that falls silent without closing is replaced", async () => {
  const sockets = [];
  let silent = [];
  const server = createServer((socket) => {
    sockets.push(socket);
    socket.on("error", () => {}).on("data", (bytes) => {
      if (!silent.includes(socket)) socket.write("+OK\r\n".repeat(`${bytes}`.split("*").length - 1));
    });
  }).listen(0, "127.0.0.1");
  await once(server, "listening");
  const link = new RedisLink(parseRedisAddress(`port=${server.address().port} timeout=1`), () => {});
  try {
    await eventually(() => link.isUp);
    silent = [...sockets];
    await assert.rejects(link.send("PING"), /does not answer/);
    await eventually(() => link.send("PING").then((reply) => reply === "OK", () => false));
  } finally {
    await link.close();
    for (const socket of sockets) socket.destroy();
    server.close();
  }
});
