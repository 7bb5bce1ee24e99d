import { createPrivateKey, X509Certificate } from "node:crypto";
import { createSecureContext, type SecureContext } from "node:tls";
import { invalidInput } from "../../base/errors.ts";
import { readTextFile } from "../../base/files.ts";
import { quote } from "../../base/text.ts";

/** RFC 8489 section 6.2.3: only suites with forward secrecy. TLS 1.3 has no others. */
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
  const text = readTextFile(path);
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

/** Reads the private key of the first of these certificates. */
export function readKeyOf(certificates: string, path: string): string {
  const text = readTextFile(path);
  let isMatch: boolean;
  try {
    isMatch = !text.includes("ENCRYPTED") &&
      new X509Certificate(certificates).checkPrivateKey(createPrivateKey(text));
  } catch {
    isMatch = false;
  }
  if (isMatch) return text;
  throw invalidInput(
    `${quote(path)} does not hold the certificate's private key`,
    "Name the PEM file with the matching key, not protected by a passphrase.",
  );
}

export function serverContext(cert: string, key: string): SecureContext {
  return createSecureContext({ cert, key, minVersion: "TLSv1.2", ciphers: CIPHERS });
}
