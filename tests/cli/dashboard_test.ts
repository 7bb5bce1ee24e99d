import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import process from "node:process";
import { openTerminal } from "../dashboard/tmux.ts";
import { directLab, HOST4, PREFIX, startNatkit } from "../lab/topologies.ts";
import { eventually } from "../support/child.ts";
import { executable, NATKIT } from "../support/cli.ts";
import { testNeeding } from "../support/needs.ts";

const STUN_SERVER = "198.51.100.2:3478";
const FLOWS = 300;
const OPEN_SESSIONS = `
import socket
held = [socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) for _ in range(${FLOWS})]
for index, each in enumerate(held):
    each.bind(("::", 20000 + index))
    each.sendto(b"x", ("${HOST4.translated}", 9))`;

/** In the gateway's namespace, from which the lab's STUN server is the only one in reach. */
function terminalIn(lab, env) {
  const wrapper = ["ip", "netns", "exec", lab.gateway.namespace];
  return openTerminal({ ...lab.env, NATKIT_STUN_SERVERS: STUN_SERVER, CI: "true", ...env }, wrapper);
}

function foregroundPid(terminal) {
  const shell = terminal.tmux("display", "-p", "#{pane_pid}").trim();
  return Number(readFileSync(`/proc/${shell}/task/${shell}/children`, "utf8"));
}

/** Prints two single frames, each of which takes half a second to measure. Returns the last. */
async function outlastASample(host, program) {
  let frame;
  for (const flags of [["--once"], []]) {
    frame = host.start([...program, "dashboard", ...flags]);
    assert.equal(await frame.ends(), 0, frame.stderr);
  }
  return frame.stdout;
}

async function followsATranslator(lab) {
  await using terminal = await terminalIn(lab, { NO_COLOR: "" });
  const { press, shows, screen } = terminal;
  const modes = terminal.modes();
  terminal.run([executable(), "dashboard"]);
  await shows(/No natkit service is running/);
  assert.notEqual(terminal.modes(), modes);

  const nat64 = ["xlat", "nat64", "--prefix", PREFIX, "--pool", "192.0.2.64", "--workers", "1"];
  const translator = await startNatkit(lab.gateway, nat64, [executable()]);
  lab.host6.start(["ping", "-i", "0.05", "-w", "120", HOST4.translated]);
  lab.host6.must(["python3", "-c", OPEN_SESSIONS]);
  await shows(/┏━ nat64 natkit0 .* 301 sessions.*\n┃ ● flowing/);
  await eventually(() => screen("-e").includes("\x1b[32m●"));

  press("Enter");
  await shows(/\[Summary\][^]*\d+ packets\/s[^]*█/);
  press("Right", "Right", "s", "s");
  await shows(/1 of 301[^]*Inside▲/);
  press("End");
  await shows(/301 of 301[^]*▸/);
  press("/", "udp 2029", "9", "Enter");
  await shows(/1 of 1, 301 in all[^]*▸ udp +\[2001:db8:6::10\]:20299/);
  press("Escape");
  await shows(/1 of 301/);
  press("?");
  await shows(/sort by the next column/);
  press("2", "2");
  terminal.tmux("resize-window", "-x", "160", "-y", "50");
  await shows(/^(.*\n){20,}╭─ Drops ─{60,}╮╭─ Talkers ─{60,}╮\n[^]*q quit\n$/);
  terminal.tmux("resize-window", "-x", "70", "-y", "20");
  await shows(/^(.*\n){18}╰─{68}╯\n.*q quit\n$/);

  press("p");
  const { input: paused } = await shows(/PAUSED[^]*p resume/);
  await outlastASample(lab.gateway, [executable()]);
  assert.equal(screen(), paused);
  press("p");
  await translator.signal("SIGKILL").ends();
  await shows(/■ stopped: last seen/);
  await startNatkit(lab.gateway, nat64, [executable()]);
  press("Left");
  await shows(new RegExp(`restarted as pid \\d+[^]*pid ${translator.pid} has stopped`));

  press("q");
  await shows(/^status 0\n/);
  assert.equal(terminal.modes(), modes);
  terminal.run([executable(), "dashboard", "--once"]);
  await shows(/╯\nstatus 0\n/);
}

async function diagnosesOnRequest(lab) {
  const env = { NATKIT_RUN_DIR: lab.files.file("stun"), NO_COLOR: "1" };
  const program = ["env", `NATKIT_RUN_DIR=${env.NATKIT_RUN_DIR}`, executable()];
  const server = await startNatkit(lab.host4, ["stun", "server", "--listen", STUN_SERVER], program);
  await using terminal = await terminalIn(lab, env);
  const { press, shows, screen } = terminal;
  const modes = terminal.modes();
  terminal.run([...NATKIT, "dashboard"]);
  await shows(/○ idle/);
  assert.ok(!screen("-e").includes("\x1b"));

  // An idle screen is left alone: the first thing written to it answers a key.
  // A stretch in which the server misses a sample, or grows a minute older, is not idle.
  let [stretches, frame, first] = [0];
  await eventually(async () => {
    press("1");
    await shows(/\[Services\][^]*○ idle[^]*q quit/);
    const written = lab.files.file(`written${stretches++}`, "");
    terminal.tmux("pipe-pane", `cat >> ${written}`);
    frame = await outlastASample(lab.gateway, program);
    press("Left");
    await shows(/That sends STUN requests.*198\.51\.100\.2:3478/s);
    first = await eventually(() => /^[^]*?\[\?2026l/.exec(readFileSync(written, "utf8"))?.[0]);
    return !/not answering|up \d+m/.test(first) && !/not answering|measuring|no status/.test(frame);
  }, () => `an idle stretch, after:\n${frame}${first}`);
  assert.match(frame, /^╭─ stun 198\.51\.100\.2_3478 .*\n│ ○ idle[^]*ready: STUN[^]*╯\n$/);
  assert.match(first, /\[NAT diagnosis\]/);

  assert.equal(
    JSON.parse(lab.gateway.must([...program, "status", "--json"])).services[0].counters.bindings,
    0,
  );
  press("d");
  await eventually(() => {
    const shown = screen();
    if (/Public address +198\.51\.100\.1:\d+/.test(shown)) return true;
    // It has given up, as it does after two seconds.
    if (!/Press d|Asking/.test(shown)) press("d");
  }, screen);

  press("C-z");
  await shows(/status 148/);
  assert.equal(terminal.modes(), modes);
  terminal.run(["fg"]);
  await shows(/Public address/);
  server.signal("SIGTERM");
  await shows(/stun \S+ ■/);
  press("1");
  // The mark is also that of a service that is slow to stop.
  await shows(/■ stopped/);
  press("x");
  await shows(/\[1 Overview\]\n/);
  process.kill(foregroundPid(terminal), "SIGTERM");
  await shows(/status 143/);
  assert.equal(terminal.modes(), modes);
}

testNeeding(
  ["root", "tmux", "python3", "ping"],
  "in tmux the dashboard follows keys, resizes and dying services, and restores the terminal",
  async () => {
    await using lab = await directLab();
    const results = await Promise.allSettled([followsATranslator(lab), diagnosesOnRequest(lab)]);
    for (const { reason } of results) if (reason) throw reason;
  },
);
