// Who checks the passwords: this server itself, or a RADIUS server.
import { lookup } from "node:dns/promises";
import { isDeepStrictEqual } from "node:util";
import { invalidInput, messageOf, NatkitError } from "../../base/errors.ts";
import { quote } from "../../base/text.ts";
import { RadiusClient } from "../../eap/radius/client.ts";
import { createPassThrough } from "../../eap/radius/pass_through.ts";
import { ttlsAuthenticators } from "../../eap/ttls_authenticator.ts";
import { formatAddress, socketEndpoint } from "../../ip/endpoint.ts";
import type { AuthPolicy, RadiusServer } from "../server/policy.ts";
import { EAP_MTU, MOST_EAP_BYTES } from "./channel.ts";
import type { AuthRules } from "./server_session.ts";

export async function openRadius({ host, port, secret }: RadiusServer): Promise<RadiusClient> {
  const { address } = await lookup(host).catch((cause) => {
    const message = `cannot find the RADIUS server ${quote(host)}: ${messageOf(cause)}`;
    throw new NatkitError("not-found", message, "Check the name, or give its address.", { cause });
  });
  return await RadiusClient.open({ server: socketEndpoint(address, port), secret });
}

export function radiusOf(policy: AuthPolicy | undefined): RadiusServer | undefined {
  return policy && "secret" in policy.accounts ? policy.accounts : undefined;
}

/** Throws if a running server cannot go from the one to the other. */
export function checkAuthChange(running: AuthPolicy | undefined, next: AuthPolicy | undefined): void {
  if (!running === !next && isDeepStrictEqual(radiusOf(running), radiusOf(next))) return;
  throw invalidInput(
    "authentication cannot be turned on or off, nor its RADIUS server or secret changed, by a reload",
    "Restart the server.",
  );
}

/** `radius` is what `openRadius` gave, if the policy has a RADIUS server. */
export function rulesOf({ accounts, ...rest }: AuthPolicy, radius: RadiusClient | undefined): AuthRules {
  if ("passwords" in accounts) {
    const passwordOf = (user: string): string | undefined => accounts.passwords.get(user);
    const newAuthenticator = ttlsAuthenticators({ ...accounts.keyPair, passwordOf, largestPacket: EAP_MTU });
    return { ...rest, newAuthenticator, credentialOf: passwordOf };
  }
  return {
    ...rest,
    newAuthenticator: (client) =>
      createPassThrough({
        client: radius as RadiusClient,
        largestPacket: EAP_MTU,
        largestRelayed: MOST_EAP_BYTES,
        callingStation: formatAddress(client),
      }),
    credentialOf: () => undefined,
  };
}
