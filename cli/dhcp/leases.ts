import { NatkitError } from "../../lib/base/errors.ts";
import { quote } from "../../lib/base/text.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { painterFor, printJson, printLine, STDOUT } from "../framework/output.ts";
import { toggle } from "../framework/settings.ts";
import { LEASE_FILE } from "./server_settings.ts";

export function registerLeases(parent: Parser): void {
  addCommand(parent, {
    name: "leases",
    summary: "list a server's leases, whether or not it is running",
    settings: { leaseFile: LEASE_FILE, json: toggle("print JSON") },
    examples: ["sudo natkit dhcp leases", "sudo natkit dhcp leases --json"],
    async run({ values }) {
      const { findStateFile } = await import("../../lib/service/directories.ts");
      const { LEASE_FILE_NAME } = await import("../../lib/dhcp/server/lease_file.ts");
      const { readLeaseRows } = await import("../../lib/dhcp/server/rows.ts");
      const file = values.leaseFile ?? findStateFile(LEASE_FILE_NAME);
      const leases = readLeaseRows(file);
      if (leases === undefined) {
        const remedy = "Run it as the server's user (sudo), or give the server's --lease-file.";
        throw new NatkitError("not-found", `no server has kept leases in ${quote(file)}`, remedy);
      }
      if (values.json) return printJson({ leases });
      if (leases.length === 0) return printLine("Nothing is leased.");
      const layout = new (await import("../status_list.ts")).Layout("leases");
      // The first pass finds the widths.
      layout.format(leases);
      printLine([painterFor(STDOUT)("dim", layout.header()), ...layout.format(leases)].join("\n"));
    },
  });
}
