import type { SecureContext } from "node:tls";
import { invalidInput, messageOf, NatkitError } from "../../lib/base/errors.ts";
import { freeContext, type Identity, serverContext } from "../../lib/os/dtls_context.ts";
import { readKeyPair, serverContext as tlsContext } from "../../lib/service/certificates.ts";
import { log } from "../../lib/service/log.ts";
import type { Resolved } from "../framework/settings.ts";
import type { SERVER_SETTINGS } from "./server_settings.ts";

export interface Security {
  readonly tls: SecureContext | undefined;
  readonly dtls: Identity | undefined;
}

/** Reads and tries the certificate and key, so that a bad one fails now and not in a client's handshake. */
export function loadCertificates({ values, origin }: Resolved<typeof SERVER_SETTINGS>): Security {
  const { cert: certFile, pkey: keyFile, cipherList: ciphers } = values;
  if (values.dhFile !== undefined) {
    log.warn`${origin("dhFile")}: dh-file has no effect, since key exchange is by elliptic curves`;
  }
  if ((certFile ?? keyFile) === undefined || (values.noTls && values.noDtls)) {
    return { tls: undefined, dtls: undefined };
  }
  if (certFile === undefined || keyFile === undefined) {
    throw invalidInput(
      `${origin("cert") ?? origin("pkey")}: cert and pkey go together`,
      "Give both, or neither.",
    );
  }

  const { cert, key } = readKeyPair({ cert: certFile, pkey: keyFile, passphrase: values.pkeyPwd }, origin);
  const minVersion = values.noTlsv1_2 ? "TLSv1.3" : "TLSv1.2";
  const tls = values.noTls ? undefined : attempt(
    `${origin("cipherList") ?? origin("cert")}: TLS cannot be set up`,
    "Check the cipher list, or leave it out.",
    () => tlsContext(cert, key, { minVersion, ...ciphers && { ciphers: forTls(ciphers) } }),
  );
  return { tls, dtls: values.noDtls || values.noTlsv1_2 ? undefined : usableForDtls({ cert, key, ciphers }) };
}

/** The runtimes' TLS has no security levels, and refuses a list that mentions one. */
function forTls(ciphers: string): string {
  return ciphers.replace(/:?@SECLEVEL=\d/g, "");
}

/** Without OpenSSL the other transports still work, and few clients use DTLS, so that is only a warning. */
function usableForDtls(identity: Identity): Identity | undefined {
  try {
    freeContext(serverContext(identity));
    return identity;
  } catch (error) {
    if (!(error instanceof NatkitError) || error.code !== "unsupported") throw error;
    log.warn`DTLS is off: ${error.message}. ${error.remedy}`;
  }
}

function attempt<T>(problem: string, remedy: string, action: () => T): T {
  try {
    return action();
  } catch (cause) {
    throw invalidInput(`${problem}: ${messageOf(cause)}`, remedy);
  }
}
