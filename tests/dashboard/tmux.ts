import { Child, eventually } from "../support/child.ts";
import { mustRun, run, scratch } from "../support/cli.ts";

/** A terminal of 80x24 with a shell, on a tmux server of its own. With `await using`, all of it ends. */
export async function openTerminal(env, wrapper = []) {
  const files = scratch();
  const command = ["tmux", "-u", "-f", "/dev/null", "-S", files.file("socket")];
  const tmux = (...args) => mustRun([...command, ...args]);
  const server = new Child([...wrapper, ...command, "-D"], { env: { ...env, ENV: "", PS1: "$ " } });
  // Until it listens, new-session would start another server, outside the wrapper.
  await eventually(() => run([...command, "set", "-g", "status", "off"]).status === 0);
  tmux("new-session", "-d", "-x", "80", "-y", "24", "sh", "-i");
  const screen = (...flags) => tmux("capture-pane", "-p", ...flags);
  const shows = (pattern, ...flags) =>
    eventually(() => pattern.exec(screen(...flags)), () => `${pattern} in:\n${screen(...flags)}`);
  // By the prompt, tmux has set the modes of the line.
  await shows(/^\$/);
  return {
    tmux,
    screen,
    press: (...keys) => tmux("send-keys", ...keys),
    /** Runs a command, and then prints its exit status. */
    run: (words) => tmux("send-keys", `clear; ${words.join(" ")}; echo status $?`, "Enter"),
    shows,
    /** The screen in use, the cursor, wrapping, and the modes of the line. */
    modes() {
      const [tty, ...flags] = tmux("display", "-p", "#{pane_tty} #{alternate_on} #{cursor_flag} #{wrap_flag}")
        .split(" ");
      return [...flags, mustRun(["stty", "-g", "-F", tty])].join();
    },
    async [Symbol.asyncDispose]() {
      run([...command, "kill-server"]);
      await server[Symbol.asyncDispose]();
      files[Symbol.dispose]();
    },
  };
}
