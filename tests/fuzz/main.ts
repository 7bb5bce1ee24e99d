// `npm run fuzz [-- NAME...] [--inputs N | --quick] [--seed S]`. engine.ts says how to write a target.
import process from "node:process";
import { parseArgs } from "node:util";
import { chosenModules, wholeNumber } from "../support/modules.ts";
import { fuzz } from "./engine.ts";
import { startWatchdog } from "./watchdog.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    inputs: { type: "string", default: "10000000" },
    quick: { type: "boolean" },
    seed: { type: "string", default: "1" },
    folder: { type: "string", default: "tests/fuzz/targets" },
  },
});
const seed = wholeNumber(values, "seed");

for (const target of await chosenModules(values.folder, "targets", positionals)) {
  const inputs = values.quick ? target.quickInputs ?? 50_000 : wholeNumber(values, "inputs");
  await using watchdog = startWatchdog(`${target.name} --seed ${seed}`);
  const [began, cpuBefore] = [performance.now(), process.cpuUsage()];
  try {
    const { counts, accepted } = await fuzz(target, { inputs, seed, watch: watchdog.watch });
    const [seconds, { user, system }] = [(performance.now() - began) / 1000, process.cpuUsage(cpuBefore)];
    console.log(
      `ok ${target.name}: ${inputs} inputs in ${seconds.toFixed(1)} s (${
        ((user + system) / 1e6).toFixed(1)
      } s of CPU), ` +
        `${(accepted * 100).toFixed(0)}% past the parser\n   ${
          counts.map((pair) => pair.join(" ")).join(", ")
        }`,
    );
  } catch (error) {
    console.error(watchdog.describe(`${error?.message}\n${error?.stack}`));
    process.exitCode = 1;
  }
}
process.exit();
