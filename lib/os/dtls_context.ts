import { invalidInput } from "../base/errors.ts";
import { cString } from "./ffi.ts";
import { allocated, openSsl, takeError } from "./openssl.ts";

/** A server's certificate chain and key in PEM, and the ciphers it allows in OpenSSL's syntax. */
export interface Identity {
  readonly cert: string;
  readonly key: string;
  readonly ciphers: string | undefined;
}

const Control = { sessionCacheMode: 44, chainCertificate: 89, minimumVersion: 123 } as const;
const DTLS_1_2 = 0xfefd;
const Option = {
  noQueryMtu: 0x1000,
  noTicket: 0x4000,
  serverPreference: 0x400000,
  noRenegotiation: 0x40000000,
} as const;
const SSL_VERIFY_PEER = 1;
const PEM_R_NO_START_LINE = 108;
const REASON_BITS = 0xfff;

/** An SSL_CTX for a DTLS 1.2 server. Throws an `invalid-input` error if OpenSSL refuses the identity. */
export function serverContext({ cert, key, ciphers }: Identity): number {
  const ssl = openSsl();
  return newContext((context) => {
    eachCertificate(cert, (certificate, index) => {
      const result = index === 0
        ? ssl.SSL_CTX_use_certificate(context, certificate)
        : ssl.SSL_CTX_ctrl(context, Control.chainCertificate, 1, certificate);
      insist(result, "the certificate");
    });
    withBio(key, (bio) => {
      const found = ssl.PEM_read_bio_PrivateKey(bio, 0, 0, 0);
      const result = found && ssl.SSL_CTX_use_PrivateKey(context, found);
      ssl.EVP_PKEY_free(found);
      // A key of another type than the certificate's is taken without complaint.
      insist(result && ssl.SSL_CTX_check_private_key(context), "the key");
    });
    // RFC 7350 section 3 asks for forward secrecy.
    insist(
      ssl.SSL_CTX_set_cipher_list(
        context,
        cString(`${ciphers ?? "ECDHE+AESGCM:ECDHE+CHACHA20"}:!aNULL:!eNULL`),
      ),
      "the cipher list",
    );
  });
}

/** An SSL_CTX for a client that trusts `ca`, in PEM, or else the system's authorities. */
export function clientContext(ca: string | undefined): number {
  const ssl = openSsl();
  return newContext((context) => {
    ssl.SSL_CTX_set_verify(context, SSL_VERIFY_PEER, 0);
    if (ca === undefined) return void ssl.SSL_CTX_set_default_verify_paths(context);
    const store = ssl.SSL_CTX_get_cert_store(context);
    eachCertificate(ca, (authority) => insist(ssl.X509_STORE_add_cert(store, authority), "the authority"));
  });
}

/** Sessions made from it live on. */
export function freeContext(context: number): void {
  openSsl().SSL_CTX_free(context);
}

function newContext(setUp: (context: number) => void): number {
  const ssl = openSsl();
  const context = allocated(ssl.SSL_CTX_new(ssl.DTLS_method()));
  ssl.SSL_CTX_ctrl(context, Control.minimumVersion, DTLS_1_2, 0);
  ssl.SSL_CTX_ctrl(context, Control.sessionCacheMode, 0, 0);
  ssl.SSL_CTX_set_options(
    context,
    Option.noQueryMtu | Option.noTicket | Option.serverPreference | Option.noRenegotiation,
  );
  try {
    setUp(context);
    return context;
  } catch (error) {
    freeContext(context);
    throw error;
  }
}

function eachCertificate(pem: string, use: (certificate: number, index: number) => void): void {
  const ssl = openSsl();
  withBio(pem, (bio) => {
    for (let index = 0, certificate; (certificate = ssl.PEM_read_bio_X509(bio, 0, 0, 0)) !== 0; index++) {
      try {
        use(certificate, index);
      } finally {
        ssl.X509_free(certificate);
      }
    }
    // Only the error queue tells the end of the text from a damaged certificate.
    insist(
      Number((ssl.ERR_peek_last_error() & REASON_BITS) === PEM_R_NO_START_LINE),
      "a damaged certificate",
    );
  });
}

function withBio(pem: string, read: (bio: number) => void): void {
  const ssl = openSsl();
  const [bio, bytes] = [allocated(ssl.BIO_new(ssl.BIO_s_mem())), new TextEncoder().encode(`${pem}\n`)];
  ssl.BIO_write(bio, bytes, bytes.length);
  try {
    read(bio);
  } finally {
    ssl.BIO_free(bio);
    ssl.ERR_clear_error();
  }
}

function insist(result: number, what: string): void {
  if (result !== 1) {
    throw invalidInput(
      `OpenSSL refuses ${what} for DTLS: ${takeError()}`,
      "Correct it, or do without DTLS.",
    );
  }
}
