import { NatkitError } from "../lib/base/errors.ts";
import { printable, quote } from "../lib/base/text.ts";
import { type LocatedReply, surveyServices } from "../lib/service/control_client.ts";
import type { StatusReply } from "../lib/service/control_protocol.ts";
import { addCommand, type Parser } from "./framework/command.ts";
import { formatCounters } from "./framework/counter_table.ts";
import { painterFor, printJson, printLine, reportError, STDOUT } from "./framework/output.ts";
import { optional, toggle } from "./framework/settings.ts";
import { text } from "./framework/value_types.ts";
import { LIST_SETTINGS, planListing, printListing } from "./status_list.ts";

export function register(program: Parser): void {
  addCommand(program, {
    name: "status",
    summary: "show every running service and its counters, or list its sessions",
    examples: [
      "sudo natkit status",
      "sudo natkit status --all",
      "sudo natkit status --json",
      "sudo natkit status --list talkers --limit 10",
      "sudo natkit status --list sessions --filter 'tcp 2001:db8:6::/64'",
      "sudo natkit status --list allocations --sort bytes-to-peers --reverse --json",
    ],
    settings: {
      service: optional(text("NAME"), "only the services with this name, kind or pid"),
      all: toggle("also show the counters that are zero, as JSON always does; with --list, every row"),
      ...LIST_SETTINGS,
      json: toggle("print JSON"),
    },
    async run(settings) {
      const { values } = settings;
      const listing = planListing(settings, values.all);
      const { replies: found, failures } = await surveyServices();
      for (const failure of failures) reportError(failure, false);
      const replies = values.service === undefined ? found : select(found, values.service);
      if (listing) await printListing(replies, listing, values.json);
      else if (values.json) printJson({ services: replies.map((reply) => reply.status) });
      else if (replies.length > 0) {
        printLine(replies.map((reply) => formatStatus(reply, values.all)).join("\n\n"));
      } else if (failures.length === 0) printLine("No natkit service is running.");
      // Another user's services are worth a mention, but hide nothing of this user's.
      const hasAnswer = replies.length > 0 && failures.every((failure) => failure.code === "permission");
      return failures.length === 0 || hasAnswer ? 0 : 1;
    },
  });
}

function select(replies: readonly LocatedReply[], wanted: string): LocatedReply[] {
  const chosen = replies.filter(({ status: { kind, name, pid } }) =>
    [kind, name, String(pid)].includes(wanted)
  );
  if (chosen.length > 0) return chosen;
  const running = replies.map(({ status }) => `${status.kind} ${status.name}`).join(", ");
  throw new NatkitError(
    "not-found",
    `no running service is ${quote(wanted)}`,
    running ? `These are running: ${running}.` : "Start it first.",
  );
}

export function formatStatus({ status, descriptions }: StatusReply, withZeros: boolean): string {
  const { kind, name, pid, uptimeSeconds, counters, ...details } = status;
  const width = Math.max(...Object.keys(details).map((key) => key.length));
  const counterLines = formatCounters(counters, descriptions, withZeros);
  return [
    `${painterFor(STDOUT)("bold", printable(`${kind} ${name}`))}  pid ${pid}, up ${
      formatDuration(uptimeSeconds)
    }`,
    ...Object.entries(details).map(([key, value]) =>
      printable(`  ${key.padEnd(width)}  ${[value].flat().join(", ")}`)
    ),
    "",
    ...counterLines.length > 0 ? counterLines : ["  Every counter is zero."],
  ].join("\n");
}

function formatDuration(seconds: number): string {
  const clock = new Date(seconds % 86400 * 1000).toISOString().slice(11, 19);
  return seconds < 86400 ? clock : `${Math.floor(seconds / 86400)}d ${clock}`;
}
