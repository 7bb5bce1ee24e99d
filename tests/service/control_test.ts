import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { connect, createServer } from "node:net";
import { test } from "node:test";
import { nap } from "../../lib/os/clock.ts";
import { surveyServices } from "../../lib/service/control_client.ts";
import { openControlSocket } from "../../lib/service/control_server.ts";
import { Lab } from "../lab/lab.ts";
import { Child, eventually } from "../support/child.ts";
import { executable, NATKIT, scratch } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const REPLY = {
  status: {
    kind: "test",
    name: "one\x1b[2J",
    pid: 1,
    uptimeSeconds: 90061,
    note: "a\nb",
    counters: { seen: 3, idle: 0 },
  },
  descriptions: { seen: "things seen", idle: "never" },
};

async function openService() {
  const files = scratch();
  const service = { files, refusals: 0 };
  const close = await openControlSocket(files.path, "test-one", {
    snapshot: () => REPLY,
    tables: () => ({}),
    refused: () => service.refusals++,
  });
  service.path = files.file(readdirSync(files.path)[0]);
  service[Symbol.dispose] = () => {
    close();
    files[Symbol.dispose]();
  };
  return service;
}

async function status(directory, ...flags) {
  await using child = new Child([...NATKIT, "status", ...flags], { env: { NATKIT_RUN_DIR: directory } });
  await child.ends();
  return child;
}

test("status shows a service as JSON, or as text that a terminal cannot obey", async () => {
  using service = await openService();
  assert.deepEqual(JSON.parse((await status(service.files.path, "--json")).stdout), {
    services: [REPLY.status],
  });
  assert.equal(
    (await status(service.files.path)).stdout,
    "test one\\x1b[2J  pid 1, up 1d 01:01:01\n  note  a\\x0ab\n\n  seen  3  things seen\n",
  );
  assert.match((await status(service.files.path, "--all")).stdout, /idle +0 +never/);
});

test("a socket is private and listens from the moment it has a name, and leaves nothing behind", async () => {
  using files = scratch();
  const modes = () => readdirSync(files.path).map((name) => statSync(files.file(name)).mode);
  const handlers = { snapshot: () => REPLY };
  const seen = new Set();
  let close;
  const opening = openControlSocket(files.path, "one", handlers).then((closer) => close = closer);
  // Each of its steps that awaits something lets this loop look.
  for (let turn = 0; turn < 50; turn++) await modes().forEach((mode) => seen.add(mode));
  await opening;
  const [PRIVATE_SOCKET, PRIVATE_DIRECTORY] = [0o140600, 0o40700];
  try {
    assert.deepEqual([...seen].filter((mode) => mode !== PRIVATE_SOCKET), [PRIVATE_DIRECTORY]);
    await assert.rejects(openControlSocket(files.path, "one", handlers), /it is in use/);
    assert.deepEqual(modes(), [PRIVATE_SOCKET]);
    assert.equal((await surveyServices(undefined, [files.path])).replies.length, 1);
  } finally {
    close();
  }
  assert.deepEqual(modes(), []);
});

test("a service that stops while it is asked is no failure, and one that always hangs up is", async () => {
  using files = scratch();
  const stopping = createServer((client) => client.once("data", () => stopping.close() && client.destroy()));
  const rude = createServer((client) => client.once("data", () => client.destroy()));
  await once(stopping.listen(files.file("stopping.sock")), "listening");
  await once(rude.listen(files.file("rude.sock")), "listening");
  const { failures } = await surveyServices(undefined, [files.path]).finally(() => rude.close());
  assert.deepEqual(failures.map(({ message }) => message), [
    `no status from "${files.file("rude.sock")}": it hung up without an answer`,
  ]);
});

test("a pause of the asker is not held against a service, and a service's silence is", async () => {
  using service = await openService();
  const silent = createServer((client) => client.resume());
  await once(silent.listen(service.files.file("silent.sock")), "listening");
  const survey = surveyServices(200, [service.files.path]);
  nap(250);
  const { replies, failures } = await survey.finally(() => silent.close());
  assert.deepEqual([replies.length, failures.length], [1, 1]);
  assert.match(failures[0].message, /silent.sock": it did not answer in time/);
});

test("with no service running, status says so", async () => {
  using files = scratch();
  const { status: exit, stdout } = await status(files.file("absent"), "--json");
  assert.deepEqual([exit, stdout], [0, '{"services":[]}\n']);
});

test("a socket that answers nonsense is reported, and hides no other service", async () => {
  using service = await openService();
  const impostor = createServer((client) => client.once("data", () => client.end("[]\n"))).listen(
    service.files.file("other.sock"),
  );
  await once(impostor, "listening");
  const { status: exit, stdout, stderr } = await status(service.files.path, "--json");
  impostor.close();
  assert.deepEqual([exit, JSON.parse(stdout).services.length], [1, 1]);
  assert.match(stderr, /other.sock": its answer is not a status/);
});

test("clients that are malformed, too long or too many are turned away, and it serves on", async () => {
  using service = await openService();
  const open = () => connect(service.path).on("error", () => {}).setEncoding("utf8");
  const malformed = open();
  malformed.write("{oops\n");
  assert.ok(JSON.parse((await once(malformed, "data"))[0]).error);
  await once(malformed.resume(), "close");

  open().resume().write("x".repeat(5000));
  await eventually(() => service.refusals === 1);
  const idle = Array.from({ length: 40 }, () => open().resume());
  await eventually(() => service.refusals >= 9);
  for (const client of idle) client.destroy();
  assert.equal((await status(service.files.path)).status, 0);
});

/** Runs a command with a seccomp filter that refuses AF_UNIX, as Wine and systemd's RestrictAddressFamilies do. */
const WITHOUT_UNIX_SOCKETS = `
import ctypes, errno, os, socket, struct, sys
SOCKET = {"x86_64": 41, "aarch64": 198}[os.uname().machine]
steps = [(0x20, 0, 0, 0), (0x15, 0, 3, SOCKET), (0x20, 0, 0, 16), (0x15, 0, 1, socket.AF_UNIX),
         (6, 0, 0, 0x50000 | errno.EAFNOSUPPORT), (6, 0, 0, 0x7fff0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
assert ctypes.CDLL(None).prctl(22, 2, struct.pack("HP", len(steps), ctypes.addressof(code))) == 0
os.execv(sys.argv[1], sys.argv[1:])`;

testNeeding(["root", "python3"], "a service serves where there are no Unix sockets, and warns", async () => {
  await using lab = new Lab();
  const host = lab.host("server");
  const command = [executable(), "stun", "server", "--listen", "127.0.0.1"];
  const server = await host.start(["python3", "-c", WITHOUT_UNIX_SOCKETS, ...command]).prints(/ ready: /);
  assert.match(server.stderr, /allows no Unix sockets/);
  assert.match(host.must([executable(), "stun", "bind", "127.0.0.1"]), /127\.0\.0\.1:\d+/);
  assert.equal(await server.signal("SIGTERM").ends(), 0);
});
