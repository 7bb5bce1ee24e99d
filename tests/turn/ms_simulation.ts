// An MS-TURN client for the simulated server. It writes and reads the bytes itself, from the document.
import { Buffer } from "node:buffer";
import { createHash, createHmac, randomBytes } from "node:crypto";
import { parseEndpoint } from "../../lib/ip/endpoint.ts";

const TYPES = {
  mapped: 0x01,
  username: 0x06,
  integrity: 0x08,
  error: 0x09,
  unknown: 0x0a,
  lifetime: 0x0d,
  alternate: 0x0e,
  cookie: 0x0f,
  bandwidth: 0x10,
  destination: 0x11,
  remote: 0x12,
  data: 0x13,
  nonce: 0x14,
  realm: 0x15,
  requestedTransport: 0x19,
  version: 0x8008,
  xorMapped: 0x8020,
  sequence: 0x8050,
  quality: 0x8055,
  optional: 0x8fff,
};

const hex = (number, bytes) => Buffer.from(number.toString(16).padStart(bytes * 2, "0"), "hex");
const bytesOf = (value) => typeof value === "number" ? hex(value, 4) : Buffer.from(value);
const sign = (key, text) =>
  createHmac("sha1", key).update(text).update(Buffer.alloc(-text.length & 63)).digest();

export function addressBytes(text) {
  const { address, port } = parseEndpoint(text);
  return Buffer.concat([hex(1, 2), hex(port, 2), hex(address, 4)]);
}

export const addressText = (bytes) => bytes && `${bytes.subarray(4).join(".")}:${bytes.readUint16BE(2)}`;

export function build(type, attributes, key, id = randomBytes(16)) {
  const body = Buffer.concat(
    Object.entries({ cookie: 0x72c64bc6, ...attributes }).filter(([, value]) => value !== undefined)
      .flatMap(([name, value]) => [hex(TYPES[name], 2), hex(bytesOf(value).length, 2), bytesOf(value)]),
  );
  const text = Buffer.concat([hex(type, 2), hex(body.length + (key ? 24 : 0), 2), id, body]);
  return key ? Buffer.concat([text, hex(0x00080014, 4), sign(key, text)]) : text;
}

/** A message's attributes by name, or `raw` for bytes that are not one. */
export function read(frame, key) {
  const bytes = Buffer.from(frame);
  if (bytes.toString("hex", 20, 28) !== "000f000472c64bc6") return { raw: bytes };
  const message = { bytes, type: bytes.readUint16BE(0), id: bytes.subarray(4, 20) };
  for (let at = 28, end; at < bytes.length; at = end) {
    end = at + 4 + bytes.readUint16BE(at + 2);
    message[Object.keys(TYPES).find((name) => TYPES[name] === bytes.readUint16BE(at))] = bytes.subarray(
      at + 4,
      end,
    );
  }
  const isSigned = key !== undefined && sign(key, bytes.subarray(0, -24)).equals(bytes.subarray(-20));
  return {
    ...message,
    isSigned,
    code: message.error ? message.error[2] * 100 + message.error[3] : "success",
  };
}

/** It is also the server's link to it. */
export function msClient(world, options = {}) {
  const link = world.client(options);
  const key = createHash("md5").update(link.name).update(":example.org:").update(link.password).digest();
  let number = 0;
  return Object.assign(link, {
    key,
    respond: (frame) => link.inbox.push(read(frame, key)),
    relay: (_, bytes, marks) => link.inbox.push({ ...read(bytes), marks }) > 0,
    sequence: (at = ++number) => link.connectionId && Buffer.concat([link.connectionId, hex(at, 4)]),
    /** Sends one signed Allocate, after fetching a nonce if it has none. */
    async allocate(attributes = {}) {
      link.nonce ??= (await link.exchange(build(3, {}))).nonce;
      const usual = {
        username: link.name,
        realm: "example.org",
        nonce: link.nonce,
        sequence: link.sequence(),
      };
      const response = await link.exchange(build(3, { ...usual, ...attributes }, key));
      link.nonce = response?.nonce ?? link.nonce;
      link.connectionId ??= response?.sequence?.subarray(0, 20);
      link.relayed ??= response?.mapped && [addressText(response.mapped)];
      return response;
    },
    sendRequest: (peer, attributes = {}) =>
      build(
        4,
        { destination: addressBytes(peer), sequence: link.sequence(), data: "abc", ...attributes },
        key,
      ),
    activate: (peer, attributes = {}) =>
      link.exchange(
        build(6, { destination: addressBytes(peer), sequence: link.sequence(), ...attributes }, key),
      ),
    /** Returns what the relay sent on. */
    deliver(bytes, marks = 0) {
      world.server.receive(link, bytes, marks);
      return world.sent.splice(0)[0];
    },
  });
}

export async function msAllocated(world, options, attributes) {
  const client = msClient(world, options);
  const { code } = await client.allocate(attributes);
  if (code !== "success") throw new Error(`refused with ${code}`);
  return client;
}
