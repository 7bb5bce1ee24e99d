import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { parseIpv4 } from "../../lib/ip/address.ts";
import { parsePrefix } from "../../lib/ip/prefix.ts";
import { checkOptions } from "../../lib/pcp/wire/check_options.ts";
import {
  encodeErrorResponse,
  encodeRequest,
  encodeResponse,
  parseRequest,
  parseResponse,
} from "../../lib/pcp/wire/message.ts";
import {
  encodeNatPmpRequest,
  encodeNatPmpResponse,
  encodeNatPmpUnsupportedOpcode,
  parseNatPmpRequest,
  parseNatPmpResponse,
} from "../../lib/pcp/wire/nat_pmp.ts";
import { filterFor, prefixOfFilter, REMOVE_FILTERS } from "../../lib/pcp/wire/options.ts";
import { explainError, RESULT, resultName } from "../../lib/pcp/wire/results.ts";
import { anyIpv4, anyIpv6, forAll } from "../support/property.ts";

const hex = (text) => Uint8Array.fromHex(text.replace(/\s/g, ""));
const CLIENT = parseIpv4("192.168.1.10");

/** RFC 7753 section 5.1, laid out from the figures. */
const REQUEST_BYTES = hex(`02010000 00001c20 00000000 00000000 0000ffff c0a8010a
  01020304 05060708 090a0b0c 11000000 c3500000 00000000 00000000 0000ffff 00000000
  82000005 0064c350 00000000`);
const PORT_SET = { type: "PORT_SET", size: 100, firstInternalPort: 50000, parity: false };
const REQUEST = {
  opcode: "MAP",
  lifetime: 7200,
  clientAddress: CLIENT,
  nonce: hex("0102030405060708090a0b0c"),
  protocol: 17,
  internalPort: 50000,
  externalPort: 0,
  externalAddress: 0,
  options: [PORT_SET],
};

const changed = (edits, bytes = REQUEST_BYTES) => Object.assign(bytes.slice(), edits);

const port = fc.nat(0xffff);
const word = anyIpv4;
const address = fc.oneof(anyIpv4, anyIpv6.filter((value) => value >> 32n !== 0xffffn));
const record = (fields) => fc.record(fields, { noNullPrototype: true });
const typed = (type, fields = {}) => record({ type: fc.constant(type), ...fields });
const options = fc.array(
  fc.oneof(
    typed("THIRD_PARTY", { address }),
    typed("PREFER_FAILURE"),
    typed("FILTER", { prefixLength: fc.nat(255), remotePort: port, remoteAddress: address }),
    typed("PORT_SET", { size: port, firstInternalPort: port, parity: fc.boolean() }),
    ...["NONCE", "PRF", "MAC_ALGORITHM", "SESSION_LIFETIME", "RECEIVED_PAK"].map((type) =>
      typed(type, { value: word })
    ),
    ...["EAP_PAYLOAD", "ID_INDICATOR"].map((type) => typed(type, { data: fc.uint8Array({ maxLength: 41 }) })),
    typed("AUTHENTICATION_TAG", { sessionId: word, sequence: word, keyId: word, mac: fc.uint8Array() }),
    typed("PA_AUTHENTICATION_TAG", { keyId: word, mac: fc.uint8Array() }),
    typed("unknown", { code: fc.constantFrom(0, 13, 127, 128, 255), data: fc.uint8Array({ maxLength: 21 }) }),
  ),
  { maxLength: 6 },
);
const mapping = {
  nonce: fc.uint8Array({ minLength: 12, maxLength: 12 }),
  protocol: fc.nat(255),
  internalPort: port,
  externalPort: port,
  externalAddress: address,
};
const message = (header) =>
  fc.oneof(
    ...Object.entries({
      ANNOUNCE: {},
      MAP: mapping,
      PEER: { ...mapping, remotePort: port, remoteAddress: address },
      AUTHENTICATION: { sessionId: word, sequence: word, result: fc.integer({ min: 14, max: 23 }) },
    })
      .map(([opcode, body]) =>
        record({ opcode: fc.constant(opcode), lifetime: word, options, ...header, ...body })
      ),
  );

test("a MAP request with PORT_SET has the RFC's layout", () => {
  assert.deepEqual(encodeRequest(REQUEST), REQUEST_BYTES);
  assert.deepEqual(parseRequest(REQUEST_BYTES, CLIENT), { kind: "request", request: REQUEST });
});

test("the AUTHENTICATION opcode and its nine options have the layout of RFC 7652", () => {
  const bytes = hex(`02030017 00000000 00000000 00000000 0000ffff c0a8010a 11223344 00000002
    04000004 aabbccdd  05000010 00000001 00000002 00000003 f1f2f3f4  06000008 00000007 e1e2e3e4
    07000005 02010005 01000000  08000004 00000005  09000004 0000000c  0a000004 00000e10
    0b000004 00000009  0c000003 612e6200`);
  const request = {
    opcode: "AUTHENTICATION",
    result: RESULT.AUTHENTICATION_REPLY,
    lifetime: 0,
    clientAddress: CLIENT,
    sessionId: 0x11223344,
    sequence: 2,
    options: [
      { type: "NONCE", value: 0xaabbccdd },
      { type: "AUTHENTICATION_TAG", sessionId: 1, sequence: 2, keyId: 3, mac: hex("f1f2f3f4") },
      { type: "PA_AUTHENTICATION_TAG", keyId: 7, mac: hex("e1e2e3e4") },
      { type: "EAP_PAYLOAD", data: hex("0201000501") },
      { type: "PRF", value: 5 },
      { type: "MAC_ALGORITHM", value: 12 },
      { type: "SESSION_LIFETIME", value: 3600 },
      { type: "RECEIVED_PAK", value: 9 },
      { type: "ID_INDICATOR", data: hex("612e62") },
    ],
  };
  assert.deepEqual(encodeRequest(request), bytes);
  assert.deepEqual(parseRequest(bytes, CLIENT).request, request);
});

test("every PCP message survives a round trip", () => {
  forAll(message({ clientAddress: address }), (request) => {
    assert.deepEqual(parseRequest(encodeRequest(request), request.clientAddress).request, request);
  });
  forAll(message({ result: fc.constantFrom(0, 2, 13, 255), epoch: word }), (response) => {
    assert.deepEqual(parseResponse(encodeResponse(response)).response, response);
  });
});

test("no bytes make a parser throw, and every refusal has a valid length", () => {
  const damaged = fc.tuple(message({ clientAddress: address }), fc.nat(200), fc.nat(255), fc.nat(200))
    .map(([request, at, value, length]) => changed({ [at]: value }, encodeRequest(request)).slice(0, length));
  const short = fc.tuple(fc.constantFrom(0, 2), fc.constantFrom(0, 1, 2, 128, 129, 130), fc.uint8Array())
    .map(([version, opcode, rest]) => Uint8Array.of(version, opcode, ...rest));
  forAll(fc.oneof(damaged, short), (bytes) => {
    for (const parse of [parseResponse, parseNatPmpRequest, parseNatPmpResponse]) {
      assert.ok(parse(bytes).kind);
    }
    const parsed = parseRequest(bytes);
    if (parsed.kind === "request") checkOptions(parsed.request);
    const { length } = encodeErrorResponse(bytes, RESULT.MALFORMED_REQUEST, 0);
    assert.ok(length >= 24 && length <= 1100 && length % 4 === 0);
  });
});

test("a request is checked in the order of RFC 6887 section 8.2", () => {
  const verdict = (bytes, source = CLIENT) => {
    const parsed = parseRequest(bytes, source);
    return parsed.reason ?? resultName(parsed.result);
  };
  assert.equal(verdict(hex("09")), "too-short");
  assert.equal(verdict(hex("0981")), "wrong-direction");
  assert.equal(verdict(hex("0901")), "UNSUPP_VERSION");
  assert.equal(verdict(REQUEST_BYTES.slice(0, 23)), "too-short");
  assert.equal(verdict(REQUEST_BYTES.slice(0, 56), 1), "MALFORMED_REQUEST");
  assert.equal(verdict(REQUEST_BYTES.slice(0, 69), 1), "MALFORMED_REQUEST");
  assert.equal(verdict(changed(REQUEST_BYTES, new Uint8Array(1104))), "MALFORMED_REQUEST");
  assert.equal(verdict(changed({ 1: 99 }), 1), "ADDRESS_MISMATCH");
  assert.equal(verdict(changed({ 1: 99 })), "UNSUPP_OPCODE");
  assert.equal(verdict(changed({ 63: 9 })), "MALFORMED_OPTION");
});

test("an error response is the request, with the header changed", () => {
  assert.deepEqual(
    encodeErrorResponse(REQUEST_BYTES, RESULT.NO_RESOURCES, 5),
    changed(hex("02810008 0000001e 00000005 00000000 00000000 00000000")),
  );
  assert.deepEqual(
    encodeErrorResponse(REQUEST_BYTES.slice(0, 25), RESULT.MALFORMED_REQUEST, 5),
    hex("02810003 00000708 00000005 00000000 0000ffff c0a8010a 01000000"),
  );
  assert.deepEqual(parseResponse(encodeErrorResponse(hex("0901"), RESULT.UNSUPP_VERSION, 0)), {
    kind: "other-version",
    version: 2,
  });
});

test("options that cannot be honoured get the RFC's result", () => {
  const check = (options, rest = {}) => resultName(checkOptions({ ...REQUEST, options, ...rest }));
  const unknown = (code) => ({ type: "unknown", code, data: new Uint8Array(1) });
  const [prefer, filter] = [{ type: "PREFER_FAILURE" }, filterFor(parsePrefix("192.0.2.0/24"), 0)];
  assert.equal(check([unknown(200), REMOVE_FILTERS, filter, PORT_SET]), "SUCCESS");
  assert.equal(check([prefer], { externalPort: 1 }), "SUCCESS");
  assert.equal(check([unknown(100), unknown(1)]), "UNSUPP_OPTION");
  assert.equal(check([filter], { opcode: "PEER" }), "UNSUPP_OPTION");
  assert.equal(check([prefer], { opcode: "PEER" }), "MALFORMED_REQUEST");
  assert.equal(check([{ type: "THIRD_PARTY", address: CLIENT }]), "MALFORMED_REQUEST");
  for (
    const [options, rest] of [
      [[unknown(1)]],
      [[PORT_SET, { ...PORT_SET }]],
      [[{ ...PORT_SET, size: 0 }]],
      [[PORT_SET, prefer], { externalPort: 1 }],
      [[prefer]],
      [[prefer], { externalPort: 1, lifetime: 0 }],
      [[filter], { lifetime: 0 }],
      [[{ ...filter, prefixLength: 96 }]],
      [[{ ...filter, prefixLength: 129 }]],
    ]
  ) assert.equal(check(options, rest), "MALFORMED_OPTION", JSON.stringify([options, rest]));
  assert.deepEqual([filter.prefixLength, prefixOfFilter(filter)], [120, parsePrefix("192.0.2.0/24")]);
});

test("each error has its own explanation", () => {
  const meanings = Array.from({ length: 14 }, (_, at) => explainError(at + 1).meaning);
  assert.equal(new Set(meanings).size, 14);
  assert.deepEqual([resultName(23), resultName(24)], ["AUTHENTICATION_REPLY", "RESULT_24"]);
});

test("NAT-PMP has the layout of RFC 6886, and PCP's results", () => {
  const map = { opcode: "MAP", protocol: 6, internalPort: 80, externalPort: 8080, lifetime: 7200 };
  assert.deepEqual(encodeNatPmpRequest(map), hex("00020000 00501f90 00001c20"));
  assert.deepEqual(
    encodeNatPmpResponse({ ...map, result: RESULT.USER_EX_QUOTA, epoch: 9 }),
    hex("00820004 00000009 00501f90 00001c20"),
  );
  assert.deepEqual(parseNatPmpResponse(hex("00800003 00000009 c0000201")).response, {
    opcode: "ADDRESS",
    result: RESULT.NETWORK_FAILURE,
    epoch: 9,
    externalAddress: 0xc0000201,
  });
  for (const text of ["00000001 00000009", "00810001 00000009"]) {
    assert.equal(parseNatPmpResponse(hex(text)).kind, "unsupported-version");
  }
  assert.equal(parseNatPmpRequest(hex("0003")).kind, "unsupported-opcode");
  assert.deepEqual(encodeNatPmpUnsupportedOpcode(hex("00030000 aa")), hex("00830005 aa"));
  const fields = { protocol: fc.constantFrom(6, 17), internalPort: port, externalPort: port, lifetime: word };
  forAll(record(fields), word, fc.constantFrom(0, 2, 4, 7, 8), (values, epoch, result) => {
    const request = { opcode: "MAP", ...values };
    assert.deepEqual(parseNatPmpRequest(encodeNatPmpRequest(request)).request, request);
    const response = { ...request, epoch, result };
    assert.deepEqual(parseNatPmpResponse(encodeNatPmpResponse(response)).response, response);
  });
});
