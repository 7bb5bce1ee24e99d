import { rmSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import process from "node:process";
import { invalidInput, messageOf } from "../../../lib/base/errors.ts";
import { fileError, readTextFile } from "../../../lib/base/files.ts";
import { formatEndpoint } from "../../../lib/ip/endpoint.ts";
import { IS_DAEMON, prepareToDetach, startDaemon } from "../../../lib/os/daemon.ts";
import { requireLinux } from "../../../lib/os/libc.ts";
import { Netlink } from "../../../lib/os/netlink.ts";
import { findIdentity } from "../../../lib/os/privileges.ts";
import { openJournal, syslog } from "../../../lib/os/syslog.ts";
import { serve } from "../../../lib/service/lifecycle.ts";
import { log } from "../../../lib/service/log.ts";
import {
  formatTaygaConf,
  MOST_CONF_MIB,
  parseTaygaConf,
  type TaygaConf,
} from "../../../lib/xlat/tayga/conf.ts";
import { makePersistent, removePersistent } from "../../../lib/xlat/tayga/device.ts";
import { readMaps, startTayga, type TaygaSetup } from "../../../lib/xlat/tayga/service.ts";
import { completeConf, type Maps } from "../../../lib/xlat/tayga/settings.ts";
import { configureLogging, redirectLog } from "../../framework/logging.ts";
import { printLine, showStackTraces, writeOut } from "../../framework/output.ts";
import { stopWaitingForReaders } from "../../framework/service_output.ts";
import { COMMON_SETTINGS } from "../common_settings.ts";
import type { TaygaFlags } from "./command.ts";

/** Log filters that were written for TAYGA go on working. */
const LOG_NAME = "tayga";

export async function runTayga(flags: TaygaFlags): Promise<number | void> {
  refuseContradictions(flags);
  configureLogging(flags.d);
  showStackTraces(flags.d);
  const file = resolve(flags.config);
  if (!flags.check) requireLinux("xlat tayga");
  const staysInFront = flags.nodetach || flags.d || flags.stdout || flags.journal;
  if (!(staysInFront || IS_DAEMON || flags.check || flags.mktun || flags.rmtun)) {
    return await startDaemon(["xlat", "tayga", ...daemonArguments(flags)]);
  }

  const conf = completeConf(
    parseTaygaConf(readTextFile(file, MOST_CONF_MIB), file),
    file,
    COMMON_SETTINGS.workers.fallback,
  );
  if (!flags.check && (flags.mktun || flags.rmtun)) {
    return printLine((flags.mktun ? makePersistent : removePersistent)(new Netlink(), conf));
  }
  const jail = flags.chroot ? conf["data-dir"].at(0)?.value : undefined;
  if (flags.chroot && jail === undefined) {
    throw invalidInput(`--chroot: ${file} has no data-dir`, "Add one; it is the directory to chroot to.");
  }
  const identity = findIdentity(flags.user, flags.group);
  if (flags.chroot && !identity.uid) {
    throw invalidInput("--chroot cannot confine root", "Add --user with an unprivileged user.");
  }
  const maps = readMaps(conf);
  if (!flags.check) chooseLog(flags);
  warnOfIgnored(conf);
  if (flags.check) return writeOut(formatTaygaConf(conf));
  await serveTayga({ file, conf, identity, jail }, maps, flags);
}

async function serveTayga(setup: TaygaSetup, maps: Maps, flags: TaygaFlags): Promise<void> {
  const pidfile = flags.pidfile && resolve(flags.pidfile);
  const detach = IS_DAEMON ? prepareToDetach() : undefined;
  let [hasPidfile, isDetached] = [false, false];
  try {
    await serve({
      async start() {
        const service = await startTayga(setup, maps);
        return {
          ...service,
          confine() {
            // Only with the device in hand, so that a second start leaves the first one's file alone.
            if (pidfile) writePidfile(pidfile);
            hasPidfile = pidfile !== undefined;
            // Before the privileges go. A daemon has no readers.
            if (!IS_DAEMON) stopWaitingForReaders();
            service.confine?.();
          },
        };
      },
      replan: () => Promise.resolve(readMaps(setup.conf, setup.jail)),
      metrics: () => flags.metrics,
      announce(event) {
        if (event !== "ready" || !detach) return;
        detach();
        isDetached = true;
      },
    });
  } catch (error) {
    if (isDetached) log.fatal`${messageOf(error)}`;
    throw error;
  } finally {
    // As with TAYGA, the file stays once the privileges that made it are gone.
    if (pidfile && hasPidfile && setup.identity.uid === undefined) rmSync(pidfile, { force: true });
  }
}

function writePidfile(file: string): void {
  try {
    writeFileSync(file, `${process.pid}\n`, { mode: 0o644 });
  } catch (cause) {
    throw fileError("failed", "write the pidfile", file, cause);
  }
}

function refuseContradictions(flags: TaygaFlags): void {
  const refuse = (these: readonly (keyof TaygaFlags)[], those: readonly (keyof TaygaFlags)[]): void => {
    const one = these.find((key) => flags[key]);
    const other = one && those.find((key) => key !== one && flags[key]);
    if (other) throw invalidInput(`--${one} cannot go with --${other}`, "Keep one of the two.");
  };
  refuse(["mktun", "rmtun"], ["rmtun", "user", "group", "chroot", "metrics"]);
  refuse(["syslog", "stdout"], ["stdout", "journal"]);
}

function daemonArguments({ config, pidfile, user, group, chroot, metrics }: TaygaFlags): string[] {
  const values = {
    config: resolve(config),
    pidfile: pidfile && resolve(pidfile),
    user,
    group,
    metrics: metrics && formatEndpoint(metrics.address),
  };
  return [
    ...Object.entries(values).flatMap(([name, value]) => value === undefined ? [] : [`--${name}`, value]),
    ...chroot ? ["--chroot"] : [],
  ];
}

function chooseLog(flags: TaygaFlags): void {
  const toStdout = flags.stdout || (flags.d && !flags.syslog && !flags.journal);
  const other = flags.journal
    ? openJournal(LOG_NAME)
    : toStdout
    ? (_: number, text: string) => printLine(text)
    : (severity: number, text: string) => syslog(severity, text, LOG_NAME);
  // Whoever runs it in the foreground sees the log too, unless that would put it in the journal twice.
  const stderr = !(IS_DAEMON || toStdout || flags.syslog || flags.journal || process.env.JOURNAL_STREAM);
  redirectLog({ stderr, syslog: false, file: undefined, other });
  // This also connects to the system log while there is no chroot yet.
  log.info`starting as process ${process.pid}`;
}

function warnOfIgnored(conf: TaygaConf): void {
  for (const { origin } of conf["strict-frag-hdr"]) {
    log
      .warn`${origin}: strict-frag-hdr has no effect, since RFC 7915 adds no Fragment header to a whole packet`;
  }
}
