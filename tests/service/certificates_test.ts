import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { readKeyPair } from "../../lib/service/certificates.ts";
import { makeCertificate } from "../support/certificates.ts";
import { mustRun, scratch } from "../support/cli.ts";

test("a key may be apart, beside its certificate or encrypted, and each fault names its setting", () => {
  using files = scratch();
  const [{ cert, key }, other] = ["one", "other"].map((label) => makeCertificate(files, label, "DNS:a.test"));
  const both = files.file("both.pem", readFileSync(cert, "utf8") + readFileSync(key, "utf8"));
  const locked = files.file("locked.key");
  mustRun(["openssl", "pkey", "-in", key, "-aes128", "-passout", "pass:sesame", "-out", locked]);
  const read = (paths) => readKeyPair(paths, (setting) => paths[setting] && `--${setting}`);

  const expected = read({ cert, pkey: key }).key;
  assert.match(expected, /BEGIN PRIVATE KEY/);
  assert.equal(read({ cert: both }).key, expected);
  assert.equal(read({ cert, pkey: locked, passphrase: "sesame" }).key, expected);
  for (
    const [paths, message] of [
      [{ cert: key }, /^--cert: .* holds no certificate/],
      [{ cert }, /^--cert: .* does not hold the certificate's private key/],
      [{ cert, pkey: other.key }, /^--pkey: .* does not hold the certificate's private key/],
      [{ cert, pkey: locked }, /^--pkey: .* its passphrase is not given/],
      [{ cert, pkey: locked, passphrase: "barley" }, /^--pkey: .* its passphrase is wrong/],
    ]
  ) assert.throws(() => read(paths), { message });
});
