import assert from "node:assert/strict";
import { decodeEap, encodeEap } from "../../../lib/eap/packet.ts";
import { masterSessionKeyIn } from "../../../lib/eap/radius/mppe_keys.ts";
import {
  ATTRIBUTE,
  decodeRadius,
  encodeSigned,
  isAuthenticReply,
  RADIUS_CODE,
  splitEap,
} from "../../../lib/eap/radius/packet.ts";
import { createPassThrough } from "../../../lib/eap/radius/pass_through.ts";
import { hideMsk, signReply } from "../../eap/support.ts";

const SECRET = "secret";
const REQUEST = { identifier: 1, authenticator: new Uint8Array(16).fill(9) };
const text = (type, value) => ({ type, value: new TextEncoder().encode(value) });
const KINDS = Object.fromEntries(["accept", "reject", "challenge"].map((kind) => [RADIUS_CODE[kind], kind]));

export const targets = [{
  name: "replies",
  seeds: [
    [RADIUS_CODE.challenge, [
      text(ATTRIBUTE.state, "state"),
      ...splitEap(encodeEap({ code: "request", identifier: 2, type: 21, data: new Uint8Array(260) })),
    ]],
    [RADIUS_CODE.accept, [
      text(ATTRIBUTE.userName, "alice"),
      text(ATTRIBUTE.chargeableUserIdentity, "anonymous@example.net"),
      ...hideMsk(new Uint8Array(64), REQUEST, SECRET),
    ]],
    [RADIUS_CODE.reject, splitEap(encodeEap({ code: "failure", identifier: 2 }))],
  ].map(([code, attributes]) => signReply(REQUEST, code, attributes, SECRET)),
  lengths: [{ at: 2, size: 2 }],
  tlv: { from: 20, typeSize: 1, lengthSize: 1, countsHeader: true },
  longest: 4200,
  repair(input) {
    const reply = decodeRadius(input);
    const attributes = reply?.attributes.filter(({ type }) => type !== ATTRIBUTE.messageAuthenticator);
    return reply && input.length < 4000 ? signReply(REQUEST, reply.code, attributes, SECRET) : input;
  },
  rejected: ["malformed", "unauthentic"],
  quickInputs: 4000,
  start() {
    let [authenticator, asked, outcome] = [];
    const client = {
      request(attributes) {
        assert.ok(encodeSigned({ ...REQUEST, code: RADIUS_CODE.request, attributes }, SECRET));
        return outcome;
      },
    };
    return async (input) => {
      const reply = decodeRadius(input);
      if (!KINDS[reply?.code]) return "malformed";
      if (!isAuthenticReply(reply, REQUEST.authenticator, SECRET)) return "unauthentic";
      const { attributes, code } = reply;
      outcome = {
        kind: KINDS[code],
        attributes,
        msk: masterSessionKeyIn(attributes, REQUEST.authenticator, SECRET),
      };
      if (!authenticator) {
        asked = (authenticator = createPassThrough({ client, largestPacket: 1000 })).start();
      }
      const step = await authenticator.receive(
        encodeEap({ ...decodeEap(asked), code: "response", data: Uint8Array.of(0) }),
      );
      assert.ok(decodeEap(asked = step.packet) && asked.length <= 1000);
      if (step.kind !== "request") authenticator = undefined;
      // The authenticator turns a throw into a failure.
      if (step.kind === "failure") assert.match(step.reason, /^the RADIUS server|rounds$/);
      if (step.kind === "success") {
        assert.ok(step.msk.length === 64 && !/^(anonymous)?(@|$)/i.test(step.user));
      }
      return `${KINDS[code]} ${step.kind}`;
    };
  },
}];
