// Hosts as network namespaces, joined only to each other. It is built with iproute2, not with lib/os.
import { basename } from "node:path";
import { Child } from "../support/child.ts";
import { executable, mustRun, run, scratch } from "../support/cli.ts";

const words = (command) => typeof command === "string" ? ["sh", "-ec", command] : command;

class Host {
  constructor(lab, namespace) {
    this.lab = lab;
    this.namespace = namespace;
  }

  #inside(command) {
    return [["ip", "netns", "exec", this.namespace, ...words(command)], { env: this.lab.env }];
  }

  /** A command is a shell line or a list of words. */
  run(command) {
    return run(...this.#inside(command));
  }

  must(command) {
    return mustRun(...this.#inside(command));
  }

  start(command) {
    const child = new Child(...this.#inside(command));
    this.lab.children.push(child);
    return child;
  }

  /** Writes settings by their paths under /proc/sys/net. */
  sysctl(settings) {
    this.must(
      Object.entries(settings).map(([key, value]) => `echo ${value} > /proc/sys/net/${key}`).join("\n"),
    );
  }
}

/** With `await using`, its programs and namespaces are removed at the end of the scope. */
export class Lab {
  hosts = [];
  children = [];
  files = scratch();
  env = { NATKIT_RUN_DIR: this.files.file("run"), NATKIT_STATE_DIR: this.files.file("state") };
  #nextIndex = 100;
  #label = basename(this.files.path);

  host(name) {
    const host = new Host(this, `${this.#label}-${name}`);
    mustRun(["ip", "netns", "add", host.namespace]);
    this.hosts.push(host);
    // A new namespace copies some of the machine's settings, which the tests must not depend on.
    host.sysctl({
      "ipv4/ip_forward": 0,
      "ipv4/conf/all/rp_filter": 0,
      "ipv4/conf/default/rp_filter": 0,
      "ipv4/icmp_ratelimit": 0,
      "ipv6/icmp/ratelimit": 0,
      "ipv6/conf/default/accept_dad": 0,
    });
    host.must(["ip", "link", "set", "lo", "up"]);
    return host;
  }

  /** Joins two `[host, device, address]` ends with a veth pair. */
  link(one, other, { mtu = 1500, offloads = true } = {}) {
    // The kernel takes up to a second to notice the carrier of a pair whose ends have the same index.
    const end = ([, device]) => `name ${device} mtu ${mtu} index ${this.#nextIndex++}`;
    one[0].must(`ip link add ${end(one)} type veth peer ${end(other)} netns ${other[0].namespace}`);
    for (const [host, device, address] of [one, other]) {
      if (!offloads) {
        host.must(`ethtool -K ${device} tx off rx off tso off gso off gro off tx-udp-segmentation off`);
      }
      host.must(`ip address add ${address} dev ${device}; ip link set ${device} up`);
    }
  }

  /** The status of every service in the lab. */
  services() {
    return JSON.parse(mustRun([executable(), "status", "--json"], { env: this.env })).services;
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.children.map((child) => child[Symbol.asyncDispose]()));
    for (const { namespace } of this.hosts) run(["ip", "netns", "delete", namespace]);
    this.files[Symbol.dispose]();
  }
}
