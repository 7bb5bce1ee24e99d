// A client's messages and their answers in hexadecimal, laid out from the RFCs and sharing no code with lib/.
import ipaddr from "ipaddr.js";

export const hex = (value, bytes) => value.toString(16).padStart(2 * bytes, "0");
const parsed = new Map();
export const addressHex = (text) =>
  parsed.get(text) ?? parsed.set(text, Uint8Array.from(ipaddr.parse(text).toByteArray()).toHex()).get(text);
const addressText = (digits) => ipaddr.fromByteArray([...Uint8Array.fromHex(digits)]).toString();
const number = (digits) => digits === undefined ? undefined : parseInt(digits, 16);

export const TYPE = {
  solicit: 1,
  request: 3,
  confirm: 4,
  renew: 5,
  rebind: 6,
  release: 8,
  decline: 9,
  inform: 11,
};
export const option = (code, body = "") => hex(code, 2) + hex(body.length / 2, 2) + body;
export const duid = (client) => `00030001${hex(client, 6)}`;
export const oro = (...codes) => option(6, codes.map((code) => hex(code, 2)).join(""));
export const iaNa = (iaid = 1) => option(3, hex(iaid, 4) + hex(0, 8));

export function iaPd(prefix = undefined, iaid = 1) {
  const [address, length] = prefix?.split("/") ?? [];
  const inner = prefix ? option(26, hex(0, 8) + hex(Number(length), 1) + addressHex(address)) : "";
  return option(25, hex(iaid, 4) + hex(0, 8) + inner);
}

export const v6 = (type, client, ...options) =>
  `${hex(TYPE[type], 1)}123456${option(1, duid(client))}${options.join("")}`;

export const relayed = (inner, link = "2001:db8:a::1", options = "", hops = 0) =>
  `0c${hex(hops, 1)}${addressHex(link)}${addressHex("fe80::c")}${options}${option(9, inner)}`;

/** `ports` is [offset, PSID length, PSID]. */
export function v4(
  type,
  client,
  { address, ciaddr = "0.0.0.0", ports, source, server, shares = true, asks = [] } = {},
) {
  const short = (code, body) => body === undefined ? "" : hex(code, 1) + hex(body.length / 2, 1) + body;
  const message = [
    `01010600cafe000100000000${addressHex(ciaddr)}${hex(0, 12)}${hex(client, 6)}${hex(0, 202)}63825363`,
    short(53, hex({ discover: 1, request: 3, decline: 4, release: 7, inform: 8 }[type], 1)),
    short(61, `ff00000001${duid(client)}`),
    short(55, shares ? "019f" : "01"),
    short(50, address && addressHex(address)),
    short(54, server && addressHex(server)),
    short(159, ports && hex(ports[0], 1) + hex(ports[1], 1) + hex(ports[2] << (16 - ports[1]), 2)),
    short(109, source && addressHex(source)),
    "ff",
  ];
  return `14000000${asks.length > 0 ? oro(...asks) : ""}${option(87, message.join(""))}`;
}

/** The bodies of the options by code, the first of each. `all` has every one. */
function split(digits, width = 4) {
  const all = [];
  for (let at = 0; at < digits.length && !(width === 2 && digits.startsWith("ff", at));) {
    const end = at + 2 * width + 2 * number(digits.slice(at + width, at + 2 * width));
    all.push([number(digits.slice(at, at + width)), digits.slice(at + 2 * width, end)]);
    at = end;
  }
  return { ...Object.fromEntries(all.toReversed()), all };
}

function readIa(body) {
  const inner = split(body.slice(24));
  const prefixes = inner.all.filter(([code]) => code === 26).map(([, prefix]) => [
    `${addressText(prefix.slice(18, 50))}/${number(prefix.slice(16, 18))}`,
    number(prefix.slice(8, 16)),
  ]);
  const [t1, t2] = [number(body.slice(8, 16)), number(body.slice(16, 24))];
  return { t1, t2, prefixes, prefix: prefixes[0]?.[0], status: number(inner[13]?.slice(0, 4)) };
}

function readV4(body) {
  const options = split(body.slice(480), 2);
  const [offset, length] = Uint8Array.fromHex(options[159] ?? "");
  return {
    kind: { 2: "offer", 5: "ack", 6: "nak" }[number(options[53])],
    address: addressText(body.slice(32, 40)),
    ports: options[159] && [offset, length, number(options[159].slice(4)) >> (16 - length)],
    source: options[109] && addressText(options[109]),
    server: addressText(options[54]),
    seconds: [51, 58, 59].map((code) => number(options[code])),
  };
}

/** `relays` has the outermost first. */
export function read(digits, relays = []) {
  if (digits.startsWith("0d")) {
    const options = split(digits.slice(68));
    return read(options[9], [...relays, { header: digits.slice(2, 68), interfaceId: options[18] }]);
  }
  const options = split(digits.slice(8));
  return {
    type: number(digits.slice(0, 2)),
    id: digits.slice(2, 8),
    options,
    relays,
    ...options[25] && readIa(options[25]),
    ...options[87] && readV4(options[87]),
    ...options[3] && { addressStatus: readIa(options[3]).status },
  };
}
