import { stringify } from "smol-toml";
import { serve, type Service } from "../../lib/service/lifecycle.ts";
import { log } from "../../lib/service/log.ts";
import type { MetricsPlan } from "../../lib/service/metrics_server.ts";
import { addRawCommand, DEBUG, type Parser, type Topic } from "./command.ts";
import { readConfigFile } from "./config_file.ts";
import { configureLogging } from "./logging.ts";
import { METRICS } from "./metrics_setting.ts";
import { printJson, showStackTraces, writeOut } from "./output.ts";
import { stopWaitingForReaders } from "./service_output.ts";
import {
  optional,
  type Resolved,
  resolveSettings,
  type Settings,
  showSettings,
  type Source,
  toggle,
  type Values,
  withSecretFiles,
} from "./settings.ts";
import { path } from "./value_types.ts";

/** Options about the configuration itself, and so not keys of it. */
const FLAGS_ONLY = {
  config: optional(path(), "read settings from a TOML file whose keys are these long flags; flags win", "c"),
  check: toggle("validate, print the effective settings, and touch nothing"),
};

const OUTPUT = {
  metrics: METRICS,
  json: toggle("print results as JSON, a value a line"),
  debug: DEBUG,
};

export type ServiceSettings<S extends Settings> = Resolved<S & typeof OUTPUT>;

export interface ServiceSpec<S extends Settings, Plan> extends Topic {
  readonly settings: S;
  /** Validates the settings together, and reads the files they name. It changes nothing. */
  plan(settings: ServiceSettings<S>): Promise<Plan>;
  /** For a service that also reads another tool's format. By default, `readConfigFile`. */
  readConfig?(file: string, settings: Settings): Source;
  /** The values that the plan derived, for `--check`. */
  derived(plan: Plan): Partial<Values<S>>;
  /** For settings that ask for a job with an end instead: does it, and returns true. */
  runOnce?(plan: Plan): boolean;
  start(plan: Plan): Promise<Service<Plan>>;
}

/** Adds a command with what every service has: `--config`, `--check`, `--metrics`, logs, reload and a socket. */
export function addService<S extends Settings, Plan>(parent: Parser, spec: ServiceSpec<S, Plan>): Parser {
  const settings = { ...spec.settings, ...OUTPUT };
  return addRawCommand(
    parent,
    { ...spec, settings: { ...spec.settings, ...FLAGS_ONLY, ...OUTPUT } },
    async (flags) => {
      const { config, check } = resolveSettings(FLAGS_ONLY, [flags]).values;
      configureLogging(flags.has("debug"));
      const load = async (): Promise<
        { plan: Plan; values: Values<typeof settings>; metrics?: MetricsPlan }
      > => {
        const sources: Source[] = config === undefined
          ? [flags]
          : [flags, (spec.readConfig ?? readConfigFile)(config, withSecretFiles(settings))];
        const resolved = resolveSettings(settings, sources);
        const { debug, metrics } = resolveSettings(OUTPUT, sources).values;
        configureLogging(debug);
        showStackTraces(debug);
        return { plan: await spec.plan(resolved), values: resolved.values, metrics };
      };

      let latest = await load();
      const { plan, values, metrics } = latest;
      if (check) {
        const shown = {
          ...showSettings(spec.settings, { ...values, ...spec.derived(plan) }),
          ...showSettings({ metrics: METRICS }, { metrics }),
        };
        return values.json ? printJson(shown) : writeOut(`${stringify(shown).trimEnd()}\n`);
      }
      if (spec.runOnce?.(plan)) {
        if (metrics) log.warn`--metrics has no effect on a job that ends`;
        return;
      }
      await serve({
        start: () => spec.start(plan),
        replan: async () => (latest = await load()).plan,
        metrics: () => latest.metrics,
        announce(event, { status }) {
          stopWaitingForReaders();
          if (values.json) printJson({ event, ...status });
        },
      });
    },
  );
}
