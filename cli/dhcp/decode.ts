import { invalidInput, NatkitError } from "../../lib/base/errors.ts";
import { readLines } from "../../lib/base/lines.ts";
import { type DecodedDhcpOption, decodeDhcpOptions, type DhcpRule } from "../../lib/dhcp/decoded.ts";
import { DECODABLE_CODES } from "../../lib/dhcp/pasted.ts";
import { OPTION_NAMES } from "../../lib/dhcp/s46_container.ts";
import { portCount } from "../../lib/map/port_set.ts";
import { addCommand, type Parser } from "../framework/command.ts";
import { painterFor, printJson, printLine, STDOUT } from "../framework/output.ts";
import { optional, toggle } from "../framework/settings.ts";
import { choice } from "../framework/value_types.ts";
import { countOf, type Fact, formatPsid, formatReport, summarisePorts } from "../map_calc/layout.ts";

/** Room for the largest DHCPv6 message, written as "0x00, 0x00". */
const MOST_CHARACTERS = 1 << 19;

export function registerDecode(parent: Parser): void {
  addCommand(parent, {
    name: "decode",
    summary: "show what softwire options hold",
    description: "Shows DHCPv6 options 89 to 96 (RFC 7598) and DHCPv4 option 159 (RFC 7618). The bytes may " +
      "be one option with or without its header, several options, or a whole DHCPv6 message.",
    operands: { "<hex...>": 'hexadecimal, with or without spaces, colons or 0x; "-" reads it from stdin' },
    settings: {
      option: optional(
        { ...choice(...DECODABLE_CODES.map(String)), placeholder: "CODE" },
        "which option the bytes are the body of, where that cannot be told: 89 to 96, or 159",
      ),
      json: toggle("print JSON"),
    },
    examples: [
      "natkit dhcp decode 005f001e0059000d001018c00002002820010db800005b00094020010db8ffff0000",
      "natkit dhcp decode 9f:04:06:08:34:00 --json",
      "natkit dhcp decode --option 91 40 20 01 0d b8 ff ff 00 00",
    ],
    run({ values }, operands) {
      const hex = operands.map((operand) => operand === "-" ? readStdin() : operand).join(" ");
      const options = decodeDhcpOptions(hex, values.option === undefined ? undefined : Number(values.option));
      const invalid = options.find(({ error }) => error !== undefined);
      if (values.json) printJson({ options });
      // An invalid option on its own needs no more than the error below.
      else if (options.length > 1 || !invalid) printLine(options.map(explainOption).join("\n\n"));
      if (!invalid) return;
      throw new NatkitError(
        "failed",
        `option ${invalid.code} is invalid: ${invalid.error}`,
        "A client discards it. Check that all of it was copied, then the server's configuration.",
      );
    },
  });
}

function readStdin(): string {
  let text = "";
  for (const { lines } of readLines(0, "standard input", MOST_CHARACTERS)) {
    text += lines.map((line) => `${line}\n`).join("");
    if (text.length > MOST_CHARACTERS) {
      throw invalidInput("stdin is longer than any DHCP message", "Give one.");
    }
  }
  return text;
}

function explainOption({ code, rules = [], br = [], dmr, ports, error }: DecodedDhcpOption): string {
  const facts: Fact[] = [
    ...rules.flatMap((rule): Fact[] => [["Rule", rule.rule], ["", describeShare(rule)]]),
    ...br.map((address): Fact => ["BR", address]),
  ];
  if (dmr) facts.push(["DMR", dmr]);
  if (ports) facts.push(["Offset", String(ports.offset)]);
  if (ports?.psidLength) {
    facts.push(["PSID", formatPsid(ports.psid, ports.psidLength)], [
      "Ports",
      summarisePorts(ports.portRanges),
    ]);
  }
  if (error) facts.push(["Invalid", error]);
  const heading = `Option ${code}: ${OPTION_NAMES.get(code) ?? "DHCPv4 port parameters"}`;
  return formatReport(painterFor(STDOUT)("bold", heading), facts);
}

function describeShare(rule: DhcpRule): string {
  const lengthOf = (prefix: string): number => Number(prefix.split("/")[1]) + rule.eaLength;
  const ipv4Length = lengthOf(rule.ipv4Prefix);
  const share = rule.psidLength > 0
    ? `${countOf(portCount(rule), "port")} of a shared address (PSID length ${rule.psidLength})`
    : ipv4Length < 32
    ? `an IPv4 /${ipv4Length}`
    : "a whole address";
  return `a /${lengthOf(rule.ipv6Prefix)} gets ${share}`;
}
