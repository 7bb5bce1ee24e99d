// Waits for a connection that never comes, with a signal handler in place.
import process from "node:process";
import { parseIpv4 } from "../../lib/ip/address.ts";
import { Socket } from "../../lib/os/socket.ts";
import { POLLIN } from "../../lib/os/socket_constants.ts";

process.on("SIGWINCH", () => {});
const listener = Socket.listen(parseIpv4("127.0.0.1"), 0);
console.log("waiting");
console.log(Socket.wait([[listener, POLLIN]], 300) ? "ready" : "nothing came");
