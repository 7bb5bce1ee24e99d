import process from "node:process";
import { printable } from "../../lib/base/text.ts";
import { parseDeviceName } from "../../lib/os/tun.ts";
import type { CheckedFinding } from "../../lib/xlat/doctor/examine.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { painterFor, printJson, printLine, STDOUT } from "../framework/output.ts";
import { optional, toggle } from "../framework/settings.ts";
import { text } from "../framework/value_types.ts";
import { COMMON_SETTINGS } from "./common_settings.ts";
import { shellLine } from "./shell_line.ts";

const LABELS = {
  ok: ["green", "ok"],
  fault: ["red", "FAULT"],
  warning: ["yellow", "warning"],
  unchecked: ["dim", "not checked"],
} as const;

type Shown = Omit<CheckedFinding, "fix"> & { readonly fix: readonly string[] };

export function register(xlat: Parser): void {
  addCommand(xlat, {
    name: "doctor",
    summary: "say why nothing flows, and how to fix it",
    description:
      "Checks forwarding, routes, reverse-path filtering, the firewall and the translator's drops, " +
      "and prints a fix for each fault. It changes nothing, and exits with 1 if it finds a fault.",
    examples: ["sudo natkit xlat doctor", "sudo natkit xlat doctor --tun nat64 --json"],
    settings: {
      tun: optional(
        { ...text("NAME"), parse: parseDeviceName },
        "examine this device, whoever runs it (default: every running translator's, else natkit0)",
      ),
      json: toggle("print JSON"),
    },
    async run({ values }) {
      const { examine } = await import("../../lib/xlat/doctor/examine.ts");
      // The shell that the fix is pasted into.
      const sudo = process.geteuid?.() !== 0 || process.env.SUDO_USER ? ["sudo"] : [];
      const findings = (await examine(values.tun, COMMON_SETTINGS.tun.fallback)).map((finding): Shown => ({
        ...finding,
        fix: finding.fix.map((command) => shellLine([...sudo, ...command])),
      }));
      if (values.json) printJson({ findings });
      else printLine(formatFindings(findings));
      return findings.some(({ result }) => result === "fault") ? 1 : 0;
    },
  });
}

function formatFindings(findings: readonly Shown[]): string {
  const paint = painterFor(STDOUT);
  const sections = [...Map.groupBy(findings, ({ device }) => device)].map(([device, own]) =>
    [
      paint("bold", printable(device)),
      ...own.flatMap(({ check, result, message, fix }) => [
        `  ${paint(LABELS[result][0], LABELS[result][1].padEnd(11))}  ${check}: ${printable(message)}`,
        ...fix.map((command) => `${" ".repeat(17)}${command}`),
      ]),
    ].join("\n")
  );
  const count = (wanted: Shown["result"]): number =>
    findings.filter(({ result }) => result === wanted).length;
  return [
    ...sections,
    `Faults: ${count("fault")}. Warnings: ${count("warning")}. Not checked: ${count("unchecked")}.`,
  ].join("\n\n");
}
