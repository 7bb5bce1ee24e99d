// Runs natkit so that each SIGWINCH makes its first UDP worker throw, by a reload whose order to it is garbled.
import process from "node:process";
import { Worker } from "node:worker_threads";

const { postMessage } = Worker.prototype;
let isArmed = false;

Worker.prototype.postMessage = function (order) {
  const isGarbled = isArmed && order?.kind === "configure";
  if (isGarbled) isArmed = false;
  postMessage.call(this, isGarbled ? { ...order, settings: null } : order);
};
process.on("SIGWINCH", () => {
  isArmed = true;
  process.emit("SIGHUP", "SIGHUP");
});
await import("../../cli/main.ts");
