// The system's OpenSSL, for DTLS, which neither runtime has. It is opened on first use.
import { messageOf, NatkitError } from "../base/errors.ts";
import { type Functions, openLibrary, type Signature } from "./ffi.ts";

const SIGNATURES = {
  DTLS_method: ["word"],
  DTLSv1_listen: ["int", "word", "word"],
  SSL_CTX_new: ["word", "word"],
  SSL_CTX_free: ["int", "word"],
  SSL_CTX_ctrl: ["int", "word", "int", "word", "word"],
  SSL_CTX_set_options: ["int", "word", "word"],
  SSL_CTX_set_cipher_list: ["int", "word", "bytes"],
  SSL_CTX_use_certificate: ["int", "word", "word"],
  SSL_CTX_use_PrivateKey: ["int", "word", "word"],
  SSL_CTX_check_private_key: ["int", "word"],
  SSL_CTX_set_verify: ["int", "word", "int", "word"],
  SSL_CTX_set_default_verify_paths: ["int", "word"],
  SSL_CTX_get_cert_store: ["word", "word"],
  SSL_CTX_set_cookie_generate_cb: ["int", "word", "word"],
  SSL_CTX_set_cookie_verify_cb: ["int", "word", "word"],
  SSL_new: ["word", "word"],
  SSL_free: ["int", "word"],
  SSL_ctrl: ["int", "word", "int", "word", "bytes"],
  SSL_set_bio: ["int", "word", "word", "word"],
  SSL_set_accept_state: ["int", "word"],
  SSL_set_connect_state: ["int", "word"],
  SSL_set1_host: ["int", "word", "bytes"],
  SSL_set_hostflags: ["int", "word", "int"],
  SSL_get0_param: ["word", "word"],
  SSL_get_verify_result: ["int", "word"],
  SSL_get_session: ["word", "word"],
  SSL_SESSION_get_max_fragment_length: ["int", "word"],
  SSL_is_init_finished: ["int", "word"],
  SSL_read: ["int", "word", "bytes", "int"],
  SSL_write: ["int", "word", "bytes", "int"],
  SSL_shutdown: ["int", "word"],
  SSL_get_error: ["int", "word", "int"],
  BIO_s_mem: ["word"],
  BIO_new: ["word", "word"],
  BIO_free: ["int", "word"],
  BIO_read: ["int", "word", "bytes", "int"],
  BIO_write: ["int", "word", "bytes", "int"],
  BIO_ctrl: ["int", "word", "int", "word", "word"],
  BIO_ADDR_new: ["word"],
  PEM_read_bio_X509: ["word", "word", "word", "word", "word"],
  PEM_read_bio_PrivateKey: ["word", "word", "word", "word", "word"],
  X509_free: ["int", "word"],
  X509_STORE_add_cert: ["int", "word", "word"],
  X509_VERIFY_PARAM_set1_ip_asc: ["int", "word", "bytes"],
  X509_verify_cert_error_string: ["word", "word"],
  EVP_PKEY_free: ["int", "word"],
  ERR_clear_error: ["int"],
  ERR_peek_last_error: ["word"],
  ERR_reason_error_string: ["word", "word"],
  OPENSSL_strlcpy: ["word", "bytes", "word", "word"],
  CRYPTO_memcmp: ["int", "word", "bytes", "word"],
  memmove: ["word", "word", "bytes", "word"],
} as const satisfies Record<string, Signature>;

export type OpenSsl = Functions<typeof SIGNATURES>;

const NAMES = ["libssl.so.3", "libssl.so.1.1"];

let loaded: OpenSsl | undefined;

export function openSsl(): OpenSsl {
  let cause: unknown;
  for (const name of NAMES) {
    try {
      return loaded ??= openLibrary(name, SIGNATURES);
    } catch (error) {
      cause ??= error;
    }
  }
  const remedy = "Install OpenSSL (libssl3 on Debian), or do without DTLS.";
  throw new NatkitError("unsupported", `DTLS needs the system's OpenSSL: ${messageOf(cause)}`, remedy, {
    cause,
  });
}

/** Passes on the result of a call that makes an object, which is null without memory. */
export function allocated(address: number): number {
  if (address !== 0) return address;
  throw new NatkitError("failed", `OpenSSL cannot set up DTLS: ${takeError()}`, "Check that memory is free.");
}

/** A string that OpenSSL owns. */
export function readString(address: number): string {
  if (address === 0) return "unknown reason";
  const copy = new Uint8Array(256);
  openSsl().OPENSSL_strlcpy(copy, address, copy.length);
  return new TextDecoder().decode(copy.subarray(0, copy.indexOf(0)));
}

/** Why the last call failed. It empties the thread's queue of errors, as the next call needs. */
export function takeError(): string {
  const ssl = openSsl();
  const reason = readString(ssl.ERR_reason_error_string(ssl.ERR_peek_last_error()));
  ssl.ERR_clear_error();
  return reason;
}
