import { eventually } from "../support/child.ts";
import { mustRun, NATKIT } from "../support/cli.ts";

export const CREDENTIALS = ["--realm", "example.org", "--user", "alice:secret"];

/** A self-signed certificate for these subject alternative names, as `--cert` and `--pkey`, and its file. */
export function makeCertificate(files, names, label = "server") {
  const [cert, key] = [files.file(`${label}.crt`), files.file(`${label}.key`)];
  const kind = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", `/CN=${label}`];
  const extensions = [`subjectAltName=${names}`, "basicConstraints=CA:FALSE"].flatMap((
    one,
  ) => ["-addext", one]);
  mustRun(["openssl", "req", "-x509", ...kind, ...extensions, "-keyout", key, "-out", cert]);
  return { cert, key, flags: ["--cert", cert, "--pkey", key] };
}

export const startTurn = (host, flags, program = NATKIT) =>
  host.start([...program, "turn-server", ...flags]).prints(/ ready: /);

/** Debian's coturn, keeping its files in the lab. */
export async function startCoturn(host, flags, wrapper = []) {
  const { files } = host.lab;
  const own = [
    "--pidfile",
    files.file("coturn.pid"),
    "--userdb",
    files.file("coturn.db"),
    "--log-file",
    "/dev/null",
    "--simple-log",
  ];
  const coturn = host.start([
    ...wrapper,
    "turnserver",
    "-n",
    "-a",
    "--no-cli",
    "--no-stdout-log",
    ...own,
    ...flags,
  ]);
  await eventually(
    () => /udp.*tcp|tcp.*udp/s.test(host.must("ss -Hlntu sport = :3478")),
    () => coturn.stdout + coturn.stderr,
  );
  return coturn;
}

/** Runs `turn-client --json` to its end. */
export async function turnClient(host, uri, ...flags) {
  const hasOwn = flags.includes("--user") || flags.includes("--static-auth-secret");
  const client = host.start([
    ...NATKIT,
    "turn-client",
    uri,
    "--json",
    "--count",
    "3",
    ...hasOwn ? [] : ["--user", "alice:secret"],
    ...flags,
  ]);
  await client.ends();
  if (client.stdout === "") throw new Error(client.stderr);
  return { status: client.status, ...JSON.parse(client.stdout) };
}
