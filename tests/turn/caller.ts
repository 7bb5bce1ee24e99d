// Holds a call between two relays on loopback. Each packet waits for the one before, so a single loss ends the output.
import { openTurnRelay } from "../../mod.ts";
import { eventually } from "../support/child.ts";

// A server refuses the user for as long as its Redis is slow.
const open = (onData) =>
  eventually(() =>
    openTurnRelay("turn:127.0.0.1", { username: "alice", password: "secret", onData }).catch(console.error)
  );
const ask = () => caller.send(echo.addresses[0], new Uint8Array(200));
const echo = await open((data, peer) => echo.send(peer, data));
const caller = await open(() => {
  console.log("echoed");
  setTimeout(ask, 20);
});
await Promise.all([echo.permit(caller.addresses[0]), caller.permit(echo.addresses[0])]);
ask();
