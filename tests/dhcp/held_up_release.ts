// Runs natkit as if it stood still for three seconds just as it began to release its prefix.
import { Client } from "../../lib/dhcp/client/client.ts";

const { release } = Client.prototype;
const now = performance.now.bind(performance);

Client.prototype.release = function (at) {
  performance.now = () => now() + 3000;
  return release.call(this, at);
};
await import("../../cli/main.ts");
