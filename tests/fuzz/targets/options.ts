// The value of every option of every command. A new kind of value fails here until an example suits it.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { settingsByOption } from "../../../cli/framework/command.ts";
import { createProgram } from "../../../cli/framework/program.ts";
import { ROOT } from "../../support/cli.ts";
import { refusal } from "../engine.ts";

const EXAMPLES = [
  ..."1 : 2.5 600 1500 unlimited eth0 example.net example.net:1812 5000-5999 1-1023,8080 a:b /wAB:gIGC".split(
    " ",
  ),
  ..."192.0.2.1 192.0.2.1:3478 192.0.2.0/24 192.0.2.0/24:1024-2047 192.0.2.1:1024-2047".split(" "),
  ..."2001:db8::1 [2001:db8::1]:53 [fe80::1%eth0]:5351 2001:db8::/40 [2001:db8::/32]:53".split(" "),
  "192.0.2.1-192.0.2.9",
  "192.0.2.1-192.0.2.9,psid-length=6,offset=4",
  "203.0.113.7/10.0.0.1",
  "192.0.2.10=2001:db8:6::10",
  "192.0.2.0/24,128",
  "2001:db8::/40,length=56",
  "2001:db8::/40,192.0.2.0/24,16,offset=4",
  "10.0.0.0/16,192.0.2.0/24,mask=11111110",
  "tcp,[2001:db8::1]:80,192.0.2.1:8080",
  "udp,10.0.0.1:53,192.0.2.1:5353",
  "00:03:00:01:02:00:5e:00:53:01",
  "alice:0x00112233445566778899aabbccddeeff",
  "ip=::1 port=6379 dbname=2 password=x",
];
/** An input's first character, counted from here, says which kind of value the rest is. */
const FIRST_KIND = 0x4e00;

/** The commands that `main.ts` would load, which cannot itself be imported without running. */
async function everyCommand() {
  const program = createProgram({ name: "natkit", summary: "", examples: [] }, "0");
  for (const [, path] of readFileSync(`${ROOT}/cli/main.ts`, "utf8").matchAll(/import\("\.\/(.+?)"\)/g)) {
    await (await import(`../../../cli/${path}`)).register(program, []);
  }
  const within = (command) => [command, ...command.commands.flatMap(within)];
  return within(program);
}

/** One option for each parser. */
async function everyKind() {
  const kinds = new Map();
  for (const option of (await everyCommand()).flatMap(({ options }) => options)) {
    const { type, secret } = settingsByOption.get(option) ?? {};
    if (type) {
      kinds.set(`${type.parse} ${type.choices ? "" : type.placeholder}`, { type, secret, flag: option.long });
    }
  }
  assert.ok(kinds.size > 40, "the options were not found");
  return [...kinds.values()];
}

const KINDS = await everyKind();

export const targets = [{
  name: "values",
  seeds: KINDS.flatMap(({ type, flag }, index) => {
    const valid = (type.choices ?? EXAMPLES).filter((text) =>
      refusal(() => void type.parse(text)) === "accepted"
    );
    assert.ok(valid.length > 0, `no example is a value of ${flag}`);
    return valid.slice(-3).map((text) => String.fromCharCode(FIRST_KIND + index) + text);
  }),
  dictionary: EXAMPLES,
  rejected: ["refused"],
  longest: 300,
  quickInputs: 30_000,
  run(input, random) {
    const { type, secret, flag } = KINDS[input.charCodeAt(0) - FIRST_KIND] ?? random.pick(KINDS);
    let value;
    if (refusal(() => void (value = type.parse(input.slice(1)))) === "refused") return "refused";
    // What `--check` prints must read back as the same value. It does not print secrets.
    if (!secret) assert.deepEqual(type.parse(String(type.format(value))), value, flag);
    return flag;
  },
}];
