// RFC 3489 sections 9.2 to 9.4.
import type { ClientCredentials } from "../auth/credentials.ts";
import { field } from "../wire/attribute.ts";
import { CLASSIC_USERNAME, PASSWORD } from "../wire/attributes.ts";
import { SHARED_SECRET } from "../wire/header.ts";
import { BINDING_ATTRIBUTES } from "./binding.ts";
import { type ClientOptions, StunClient } from "./client.ts";
import { describeError, StunFailure } from "./failure.ts";
import type { Target } from "./transport.ts";

const LONGEST_USERNAME = 512;

/** Fetches a one-time username and password over TLS, from the TCP port of the same number. */
export async function fetchSharedSecret(
  server: Target,
  options: Pick<ClientOptions, "ca" | "timeoutMs" | "signal">,
): Promise<ClientCredentials> {
  const target: Target = { ...server, protocol: "tls" };
  const client = await StunClient.connect(target, {
    ...options,
    classic: true,
    understood: BINDING_ATTRIBUTES,
  });
  const { message } = await client.request(SHARED_SECRET).finally(() => client.close());
  if (message.class === "error") {
    throw new StunFailure("rejected", target, `gives no shared secret: ${describeError(message)}`);
  }
  const [username, key] = [message.get(CLASSIC_USERNAME), message.get(PASSWORD)];
  if (!username || !key || username.length > LONGEST_USERNAME) {
    throw new StunFailure("malformed", target, "sent no usable shared secret");
  }
  return {
    attempt: () => ({
      fields: [field(CLASSIC_USERNAME, username)],
      signature: { key, hash: "sha1" },
      // RFC 3489 signs no errors.
      judge: (response) => response.class === "error" || response.verify(key, "sha1") ? "accept" : "discard",
    }),
  };
}
