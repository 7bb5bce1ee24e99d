import { mustRun } from "./cli.ts";

/** Writes a self-signed certificate for these names, such as `DNS:localhost`, into a `scratch()`. */
export function makeCertificate(files, label, ...names) {
  const [cert, key] = [files.file(`${label}.crt`), files.file(`${label}.key`)];
  const subject = ["-subj", `/CN=${label}`, "-addext", `subjectAltName=${names.join(",")}`];
  mustRun([
    "openssl",
    "req",
    "-x509",
    "-newkey",
    "ec",
    "-pkeyopt",
    "ec_paramgen_curve:P-256",
    "-nodes",
    "-days",
    "2",
    ...subject,
    "-out",
    cert,
    "-keyout",
    key,
  ]);
  return { cert, key };
}
