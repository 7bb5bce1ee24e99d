import { createPrivateKey, X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContext, type SecureContextOptions } from "node:tls";
import { invalidInput, locate } from "../base/errors.ts";
import { readTextFile } from "../base/files.ts";
import { quote } from "../base/text.ts";
import { log } from "./log.ts";

const MOST_MEBIBYTES = 1;

/** Only suites with forward secrecy, as RFC 8489 section 6.2.3 asks. TLS 1.3 has no others. */
const CIPHERS = [
  "ECDHE-ECDSA-AES128-GCM-SHA256",
  "ECDHE-RSA-AES128-GCM-SHA256",
  "ECDHE-ECDSA-AES256-GCM-SHA384",
  "ECDHE-RSA-AES256-GCM-SHA384",
  "ECDHE-ECDSA-CHACHA20-POLY1305",
  "ECDHE-RSA-CHACHA20-POLY1305",
].join(":");

/** Reads a file of PEM certificates, and checks that it holds at least one. */
export function readCertificates(path: string): string {
  const text = readTextFile(path, MOST_MEBIBYTES);
  try {
    new X509Certificate(text);
    return text;
  } catch {
    throw invalidInput(
      `${quote(path)} holds no certificate`,
      'Name a PEM file, which has "BEGIN CERTIFICATE".',
    );
  }
}

/** A certificate chain and the private key of its first certificate, both in PEM. */
export interface KeyPair {
  readonly cert: string;
  readonly key: string;
}

/**
 * Reads a server's certificate and key, so that a bad one fails now and not in a client's handshake.
 * Without `pkey` the key is in the certificate's file. `origin` says where each path was given.
 */
export function readKeyPair(
  files: { cert: string; pkey: string | undefined; passphrase?: string | undefined },
  origin: (setting: "cert" | "pkey") => string | undefined,
): KeyPair {
  const certOrigin = origin("cert") ?? "cert";
  const cert = locate(certOrigin, () => readCertificates(files.cert));
  const own = new X509Certificate(cert);
  const key = locate(
    origin("pkey") ?? certOrigin,
    () => readKeyOf(own, files.pkey ?? files.cert, files.passphrase),
  );
  if (Date.parse(own.validTo) < Date.now()) {
    log.warn`the certificate ${quote(files.cert)} expired on ${own.validTo}`;
  }
  return { cert, key };
}

/** The empty passphrase keeps OpenSSL from asking for one at the terminal. */
function readKeyOf(certificate: X509Certificate, path: string, passphrase = ""): string {
  // Deno looks no further than the first block, which may be a certificate.
  const text =
    /-----BEGIN ([A-Z ]*PRIVATE KEY)-----.*?-----END \1-----/s.exec(readTextFile(path, MOST_MEBIBYTES))
      ?.[0] ?? "";
  try {
    const key = createPrivateKey({ key: text, passphrase });
    if (certificate.checkPrivateKey(key)) return key.export({ type: "pkcs8", format: "pem" }).toString();
  } catch {
    if (text.includes("ENCRYPTED")) {
      throw invalidInput(
        `the key in ${quote(path)} is encrypted, and its passphrase is ${passphrase ? "wrong" : "not given"}`,
        passphrase
          ? "Check the passphrase."
          : 'Decrypt it with "openssl pkey". The TURN server also takes pkey-pwd.',
      );
    }
  }
  throw invalidInput(
    `${quote(path)} does not hold the certificate's private key`,
    "Name the PEM file with the matching key.",
  );
}

export function serverContext(cert: string, key: string, options: SecureContextOptions = {}): SecureContext {
  return createSecureContext({ cert, key, minVersion: "TLSv1.2", ciphers: CIPHERS, ...options });
}
