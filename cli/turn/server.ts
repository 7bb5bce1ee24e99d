import { rmSync, writeFileSync } from "node:fs";
import process from "node:process";
import { messageOf } from "../../lib/base/errors.ts";
import { fileError } from "../../lib/base/files.ts";
import { log } from "../../lib/service/log.ts";
import type { TurnPlan } from "../../lib/turn/driver/plan.ts";
import { startTurnServer } from "../../lib/turn/driver/service.ts";
import type { Parser } from "../framework/command.ts";
import { type LogTargets, redirectLog } from "../framework/logging.ts";
import { addService } from "../framework/service.ts";
import type { Values } from "../framework/settings.ts";
import { readServerConfig } from "./coturn_config.ts";
import { planServer } from "./server_plan.ts";
import { SERVER_SETTINGS } from "./server_settings.ts";

interface Plan extends TurnPlan {
  readonly log: LogTargets;
  readonly pidfile: string | undefined;
}

export function register(program: Parser): void {
  addService<typeof SERVER_SETTINGS, Plan>(program, {
    name: "turn-server",
    summary: "relay calls for clients behind NATs (TURN, RFC 8656)",
    description:
      "A TURN relay over UDP, TCP, TLS and DTLS. --config also takes coturn's turnserver.conf. SIGHUP " +
      "or SIGUSR2 reloads users and certificates, and SIGUSR1 drains.",
    examples: [
      "natkit turn-server --listening-ip 127.0.0.1 --realm example.org --user alice:secret",
      "NATKIT_STATIC_AUTH_SECRET=s3cret natkit turn-server --realm example.org --no-tcp-relay --check",
      "natkit turn-server --ms-turn --ms-turn-user YWxpY2U=:gIGCgw== --tls-listening-port 443 --check",
    ],
    settings: SERVER_SETTINGS,
    readConfig: readServerConfig,
    plan: (given) =>
      Promise.resolve({ ...planServer(given), log: logTargets(given.values), pidfile: given.values.pidfile }),
    derived: ({ config, datapath }) => ({ realm: config.users.realm, datapath }),
    async start(plan) {
      openLog(plan.log);
      const service = await startTurnServer(plan);
      const { pidfile } = plan;
      let written: string | undefined;
      try {
        if (pidfile !== undefined) writeFileSync(pidfile, `${process.pid}\n`);
        written = pidfile;
      } catch (cause) {
        log.warn`${fileError("failed", "write the pidfile", pidfile ?? "", cause).message}`;
      }
      if (process.platform !== "win32") {
        process.on("SIGUSR1", service.drain).on("SIGUSR2", () => process.emit("SIGHUP", "SIGHUP"));
      }
      return {
        ...service,
        reload(next) {
          openLog(next.log);
          service.reload(next);
        },
        async stop() {
          await service.stop();
          if (written !== undefined) rmSync(written, { force: true });
        },
      };
    },
  });
}

/** As with coturn, a path that suits only some other account is no reason to refuse calls. */
function openLog(targets: LogTargets): void {
  try {
    redirectLog(targets);
  } catch (error) {
    redirectLog({ ...targets, file: undefined, stderr: true });
    log.warn`${messageOf(error)}; logging here instead`;
  }
}

/** coturn gives three names of the log file a meaning of their own. */
function logTargets({ logFile, syslog, noStdoutLog }: Values<typeof SERVER_SETTINGS>): LogTargets {
  const isConsole = logFile === "stdout" || logFile === "-";
  const file = isConsole || logFile === "syslog" ? undefined : logFile;
  const toSyslog = syslog || logFile === "syslog";
  return { file, syslog: toSyslog, stderr: isConsole || !noStdoutLog || (file === undefined && !toSyslog) };
}
