import process from "node:process";
import { createTun } from "../../lib/os/tun.ts";

Object.defineProperty(process, "platform", { value: "darwin" });
try {
  // The name is invalid, so that no device could result even if the check were missing.
  createTun("no/device", 1);
} catch (error) {
  console.log(`${error.code}: ${error.message}\n${error.remedy}`);
}
