/** @jsxRuntime classic */
import { stripVTControlCharacters } from "node:util";
import React, { type ReactNode } from "react";
import type { NatReport } from "../../../lib/stun/api.ts";
import { formatReport } from "../../stun/probe_report.ts";
import { type Area, inside } from "../draw/area.ts";
import { type Line, span, wrap } from "../draw/line.ts";
import { type Diagnosis, diagnosisServers } from "../model/diagnosis.ts";
import { Panel } from "./panel.tsx";

/** Where the values of `natkit stun probe` begin. */
const VALUE_COLUMN = 22;

export function diagnosisLines(diagnosis: Diagnosis, area: Area): Line[] {
  const { width } = inside(area);
  const servers = diagnosisServers().join(", ");
  switch (diagnosis.stage) {
    case "unasked":
      return wrap(
        `Press d to find out what NAT this host is behind. That sends STUN requests to ${servers}.`,
        width,
      );
    case "running":
      return wrap(`Asking ${servers}…`, width);
    case "failed":
      return wrap(diagnosis.message, width, undefined, [span("■ failed: ", "red")]);
    case "done":
      return reportLines(diagnosis.report, width);
  }
}

/** The probe's own report, with the verdict first and wrapped to this width. */
function reportLines(report: NatReport, width: number): Line[] {
  const [findings] = stripVTControlCharacters(formatReport(report)).split("\n\nVerdict\n");
  return [
    ...wrap(report.verdict.summary, width, "bold"),
    ...report.verdict.advice.flatMap((advice) => wrap(advice, width, undefined, [span("- ")])),
    [],
    ...findings.split("\n").flatMap((line) =>
      line.startsWith(" ")
        ? wrap(line.slice(VALUE_COLUMN), width, undefined, [span(line.slice(0, VALUE_COLUMN), "dim")])
        : [[span(line, "cyan")]]
    ),
  ];
}

interface DiagnosisProps {
  readonly area: Area;
  readonly diagnosis: Diagnosis;
  readonly top: number;
}

export function DiagnosisPanel({ area, diagnosis, top }: DiagnosisProps): ReactNode {
  const lines = diagnosisLines(diagnosis, area).slice(top);
  const note = lines.length > inside(area).height ? "↓ more" : undefined;
  return <Panel area={area} title="This host's NAT" note={note} lines={lines} />;
}
