import { printable } from "../lib/base/text.ts";
import { surveyServices } from "../lib/service/control_client.ts";
import type { StatusReply } from "../lib/service/control_protocol.ts";
import { addCommand, type Parser } from "./framework/command.ts";
import { formatCounters } from "./framework/counter_table.ts";
import { painterFor, printJson, printLine, reportError, STDOUT } from "./framework/output.ts";
import { toggle } from "./framework/settings.ts";

export function register(program: Parser): void {
  addCommand(program, {
    name: "status",
    summary: "show every running service and its counters",
    examples: ["sudo natkit status", "sudo natkit status --all", "sudo natkit status --json"],
    settings: {
      all: toggle("also list the counters that are zero; JSON always does"),
      json: toggle("print JSON"),
    },
    async run({ values }) {
      const { replies, failures } = await surveyServices();
      if (values.json) printJson({ services: replies.map((reply) => reply.status) });
      else if (replies.length > 0) {
        printLine(replies.map((reply) => formatStatus(reply, values.all)).join("\n\n"));
      } else if (failures.length === 0) printLine("No natkit service is running.");
      for (const failure of failures) reportError(failure, false);
      // Another user's services are worth a mention, but hide nothing of this user's.
      const hasAnswer = replies.length > 0 && failures.every((failure) => failure.code === "permission");
      return failures.length === 0 || hasAnswer ? 0 : 1;
    },
  });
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
