// natkit, believing that it runs on macOS.
import process from "node:process";

Object.defineProperty(process, "platform", { value: "darwin" });
await import("../../cli/main.ts");
