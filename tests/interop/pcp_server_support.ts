// UDP inside lab hosts, quick enough for dozens of checks.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { read, request } from "../pcp/server_fixture.ts";
import { Child, eventually } from "../support/child.ts";
import { ROOT } from "../support/cli.ts";

export class Sockets {
  #nextPort = 30000;

  constructor(host, address) {
    const script = join(ROOT, "tests/interop/pcp_server_sockets.py");
    this.address = address;
    this.child = new Child(["ip", "netns", "exec", host.namespace, "python3", script], { stdio: "pipe" });
    host.lab.children.push(this.child);
  }

  async listen(port, address = this.address) {
    this.child.process.stdin.write(`${address} ${port}\n`);
    await this.child.prints(new RegExp(`bound ${address} ${port}\n`));
  }

  /** Returns the payload, in hex. */
  send(port, [address, toPort], bytes = randomBytes(8)) {
    this.child.process.stdin.write(`${this.address} ${port} ${address} ${toPort} ${bytes.toHex()}\n`);
    return bytes.toHex();
  }

  /** What came to a port. */
  at(port) {
    return this.child.stdout.split("\n").slice(0, -1).map((line) => line.split(" "))
      .filter((words) => words[1] === `${port}`)
      .map(([, , address, from, payload]) => ({ from: [address, Number(from)], payload }));
  }

  /** Waits for a payload, and returns its sender. */
  async gets(port, payload) {
    const find = () => this.at(port).find((each) => each.payload === payload);
    return (await eventually(find, () => `a datagram at ${this.address} ${port} ${this.child.stderr}`)).from;
  }

  /** Makes a PCP request from a port of its own, which the response names as `clientPort`. */
  async ask(server, fields) {
    const clientPort = this.#nextPort++;
    this.send(clientPort, [server, 5351], request({ from: this.address, ...fields }));
    const { payload } = await eventually(
      () => this.at(clientPort)[0],
      () => `an answer ${this.child.stderr}`,
    );
    return { ...read(Uint8Array.fromHex(payload)), clientPort };
  }
}

/** The way from `outside` to `inside` through one server. */
export class Way {
  /** `seenInside` gives the address by which the inside knows the outside. */
  static async open(inside, outside, server, seenInside = outside.address) {
    const way = Object.assign(new Way(), { inside, outside, server, seenInside });
    way.marker = await way.map({ port: 1999 });
    return way;
  }

  async map(fields) {
    await this.inside.listen(fields.port);
    const response = await this.inside.ask(this.server, fields);
    assert.equal(response.result, "SUCCESS");
    return {
      ...response,
      port: fields.port,
      door: [response.external.replace(/:\d+$/, ""), response.externalPort],
    };
  }

  /** Whether a datagram gets in. One that follows it through another mapping says when to stop waiting. */
  async passes({ port, door }, from = 4000) {
    const payload = this.outside.send(from, door);
    await this.inside.gets(1999, this.outside.send(3999, this.marker.door));
    await this.inside.gets(1999, this.outside.send(3999, this.marker.door));
    return this.inside.at(port).some((each) => each.payload === payload);
  }

  async enters({ port, door }, from = 4000) {
    assert.deepEqual(await this.inside.gets(port, this.outside.send(from, door)), [this.seenInside, from]);
  }

  /** Sends from the mapped port, and returns where the outside saw that come from. */
  async leaves({ port }, to = 4000) {
    await this.outside.listen(to);
    return await this.outside.gets(to, this.inside.send(port, [this.seenInside, to]));
  }
}
