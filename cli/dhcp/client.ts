import { invalidInput } from "../../lib/base/errors.ts";
import { SOFTWIRE_TYPES } from "../../lib/dhcp/s46_container.ts";
import { addCommand, DEBUG, type Parser } from "../framework/command.ts";
import { optional, toggle } from "../framework/settings.ts";
import { choice, integer } from "../framework/value_types.ts";
import { CLIENT_SETTINGS, END_USER_PREFIX } from "./client_settings.ts";

const DEFAULT_TIMEOUT_SECONDS = 15;

export function registerClient(parent: Parser): void {
  addCommand(parent, {
    name: "client",
    summary: "ask a provider for a prefix and its MAP or lw4o6 settings",
    description:
      "Asks DHCPv6 for a delegated prefix and the softwire containers (RFC 7598), leases a shared " +
      "IPv4 address if that is what is offered (RFC 7618), and prints the IPv4 address, ports and CE address " +
      "that follow. It changes nothing on the host.",
    operands: { "<interface>": "the link to the provider" },
    settings: {
      keep: toggle("stay: renew, print each change, and release on SIGINT or SIGTERM"),
      release: toggle("give the leases back after printing them"),
      timeout: optional(
        integer(1, 86_400, "SECONDS"),
        `how long to wait for an answer (default: ${DEFAULT_TIMEOUT_SECONDS}, and with --keep for ever)`,
      ),
      type: optional(choice(...SOFTWIRE_TYPES), "take this mechanism only"),
      pd: optional(END_USER_PREFIX, "the prefix to use where none is delegated (default: the link's)"),
      legacy: toggle("use the legacy interface identifier"),
      ...CLIENT_SETTINGS,
      json: toggle("print JSON, with --keep a value a line"),
      debug: DEBUG,
    },
    examples: [
      "sudo natkit dhcp client eth0",
      "sudo natkit dhcp client eth0 --keep --json",
      "sudo natkit dhcp client eth0 --information-only --pd 2001:db8:12:3400::/56",
    ],
    async run({ values }, [link]) {
      const { keep, release, pd: prefix, timeout = keep ? Infinity : DEFAULT_TIMEOUT_SECONDS } = values;
      if (keep && release) throw invalidInput("--release contradicts --keep", "Keep one of the two.");
      const { runClient } = await import("./client_run.ts");
      await runClient({ ...values, link, prefix, timeout, alwaysLeases: false });
    },
  });
}
