// natkit, with every other change of nftables elements reported as failed once it is made, as a signal has it.
import { Nftables } from "../../lib/os/nftables.ts";

const { run } = Nftables.prototype;
let changes = 0;

Nftables.prototype.run = function (script) {
  const output = run.call(this, script);
  if (script.includes(" element ") && changes++ % 2 === 0) throw new Error("Interrupted system call");
  return output;
};

await import("../../cli/main.ts");
