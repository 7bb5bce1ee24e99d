// natkit, with a SIGINT that arrives just as it ends: after any first one has been handled, and before it is gone.
import process from "node:process";

process.on("exit", () => process.kill(process.pid, "SIGINT"));
await import("../../cli/main.ts");
