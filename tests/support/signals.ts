import process from "node:process";

/** Signals a `Child` by its id. Deno's own `kill` sends one signal at most, and then reports it as the exit status. */
export function signal(child, name) {
  process.kill(child.pid, name);
  return child;
}
