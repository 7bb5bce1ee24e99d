// Mending and judging IP packets for the fuzzer. It shares no code with lib/.
// A frame is a packet as a TUN device gives it: a virtio-net header, then IP.
import assert from "node:assert/strict";
import { concat, word } from "../support/packets.ts";

export const VNET = 10;
const CHECKSUM_AT = { 1: 2, 6: 16, 17: 6, 33: 6, 58: 2 };
const EXTENSIONS = [0, 43, 44, 60];

const littleWord = (bytes, at) => bytes[at] | bytes[at + 1] << 8;

function put(bytes, at, value) {
  bytes[at] = value >> 8;
  bytes[at + 1] = value;
}

function sum(bytes, start, end, total = 0) {
  for (let at = start; at + 1 < end; at += 2) total += bytes[at] << 8 | bytes[at + 1];
  if (end > start && (end - start) % 2) total += bytes[end - 1] << 8;
  while (total > 0xffff) total = (total & 0xffff) + (total >>> 16);
  return total;
}

/** The IP header at `start`, if it fits. */
function layerAt(bytes, start, end) {
  const version = bytes[start] >> 4;
  let payload = start + (version === 4 ? (bytes[start] & 15) * 4 : 40);
  let protocol = bytes[start + (version === 4 ? 9 : 6)];
  let isFragment = version === 4 && (word(bytes, start + 6) & 0x3fff) !== 0;
  while (version === 6 && !isFragment && EXTENSIONS.includes(protocol) && payload + 8 <= end) {
    isFragment = protocol === 44 && (word(bytes, payload + 2) & 0xfff9) !== 0;
    const length = protocol === 44 ? 8 : (bytes[payload + 1] + 1) * 8;
    protocol = bytes[payload];
    payload += length;
  }
  if ((version !== 4 && version !== 6) || payload < start + 20 || payload > end) return undefined;
  return { version, start, payload, protocol, isFragment };
}

const isTunnel = (layer) => layer?.version === 6 && layer.protocol === 4 && !layer.isFragment;

function pseudoSum(bytes, { version, start, payload, protocol }, end) {
  if (protocol === 1) return 0;
  const rest = protocol + end - payload;
  return version === 4 ? sum(bytes, start + 12, start + 20, rest) : sum(bytes, start + 8, start + 40, rest);
}

/** Where the checksum of a whole upper layer is, or -1. */
function checksumAt(layer, end) {
  const at = layer && !layer.isFragment ? layer.payload + CHECKSUM_AT[layer.protocol] : NaN;
  return at + 2 <= end ? at : -1;
}

/** Puts lengths and checksums right again, so that a mutation gets past the first checks. */
export function repairFrame(frame, start = VNET) {
  const end = frame.length;
  const layer = layerAt(frame, start, end);
  if (!layer) return;
  if (layer.version === 6) put(frame, start + 4, end - start - 40);
  else {
    put(frame, start + 2, end - start);
    put(frame, start + 10, 0);
    put(frame, start + 10, ~sum(frame, start, layer.payload));
  }
  if (isTunnel(layer)) return repairFrame(frame, layer.payload);
  const at = checksumAt(layer, end);
  if (at < 0) return;
  if (layer.protocol === 17) {
    put(frame, layer.payload + 4, end - layer.payload);
    if (word(frame, at) === 0) return;
  }
  const pseudo = pseudoSum(frame, layer, end);
  put(frame, at, 0);
  put(frame, at, frame[0] & 1 ? pseudo : (sum(frame, layer.payload, end, pseudo) ^ 0xffff) || 0xffff);
}

/** With `segmentSize`, even 0, the checksum of the packet's own or tunnelled TCP or UDP is left to the device. */
export function frameOf(packet, segmentSize = undefined) {
  const frame = concat(new Uint8Array(VNET), packet);
  if (segmentSize === undefined) return frame;
  const { payload, protocol } = innermost(frame, 0, frame.length);
  const type = segmentSize === 0 ? 0 : protocol === 17 ? 5 : packet[0] >> 4 === 4 ? 1 : 4;
  frame.set([1, type, 0, 0, segmentSize, segmentSize >> 8, payload - VNET, 0, CHECKSUM_AT[protocol], 0]);
  repairFrame(frame);
  return frame;
}

function innermost(bytes, vnet, end) {
  const layer = layerAt(bytes, vnet + VNET, end);
  return isTunnel(layer) ? layerAt(bytes, layer.payload, end) : layer;
}

const declaredEnd = (bytes, { version, start }) =>
  version === 4 ? start + word(bytes, start + 2) : start + 40 + word(bytes, start + 4);

/** Whether the frame at `vnet` holds a whole upper layer whose checksum is right, or will be once it is finished. */
function hasGoodChecksum(bytes, vnet, end) {
  const layer = innermost(bytes, vnet, end);
  const at = checksumAt(layer, end);
  if (at < 0 || declaredEnd(bytes, layer) !== end) return false;
  if (layer.protocol === 17 && (word(bytes, at) === 0 || word(bytes, at - 2) !== end - layer.payload)) {
    return false;
  }
  const pseudo = pseudoSum(bytes, layer, end);
  if (!(bytes[vnet] & 1)) return sum(bytes, layer.payload, end, pseudo) === 0xffff;
  return vnet + VNET + littleWord(bytes, vnet + 6) === layer.payload &&
    layer.payload + littleWord(bytes, vnet + 8) === at && word(bytes, at) === pseudo;
}

/** What the translator may pass on as it finds it, and so what its output is judged by. */
export function judgeInput(frame) {
  const isFragment = layerAt(frame, VNET, frame.length)?.isFragment;
  return { isFragment, isSummed: hasGoodChecksum(frame, 0, frame.length) };
}

/** Checks a frame that the translator sent. `input` is from `judgeInput`. */
export function assertWellFormed(bytes, vnet, end, { ipv4Mtu, ipv6Mtu, rules }, input) {
  const outer = layerAt(bytes, vnet + VNET, end);
  const inner = rules.carriage?.br === undefined ? outer : innermost(bytes, vnet, end);
  assert.ok(vnet >= 0 && outer && inner, "no IP header");
  for (const layer of [outer, inner]) {
    const { version, start, payload } = layer;
    assert.ok(declaredEnd(bytes, layer) === end, "wrong length");
    assert.ok(version === 6 || sum(bytes, start, payload) === 0xffff, "wrong header checksum");
    assert.ok(bytes[start + (version === 4 ? 8 : 7)] > 0, "no hops left");
    const isFollowed = version === 4
      ? bytes[start + 6] & 0x20
      : bytes[start + 6] === 44 && bytes[start + 43] & 1;
    assert.ok(
      !isFollowed || (end - payload) % 8 === 0 || input.isFragment,
      "a fragment that nothing can follow",
    );
  }

  let wireEnd = end;
  if (bytes[vnet] & 1) {
    assert.ok(outer.start + littleWord(bytes, vnet + 6) === outer.payload, "wrong csum_start");
    assert.ok(outer.payload + littleWord(bytes, vnet + 8) === checksumAt(outer, end), "wrong csum_offset");
    assert.ok(outer.start + littleWord(bytes, vnet + 2) <= end, "hdr_len passes the end");
    if (bytes[vnet + 1]) wireEnd = outer.start + littleWord(bytes, vnet + 2) + littleWord(bytes, vnet + 4);
  }
  assert.ok(wireEnd - outer.start <= (outer.version === 4 ? ipv4Mtu : ipv6Mtu), "over the MTU");

  if (checksumAt(inner, end) < 0) return;
  const type = bytes[inner.payload];
  const isError = inner.version === 4
    ? inner.protocol === 1 && (type === 3 || type === 11 || type === 12)
    : inner.protocol === 58 && type < 128;
  if (isError || input.isSummed) assert.ok(hasGoodChecksum(bytes, vnet, end), "wrong checksum");
  if (isError && inner.version === 6) assert.ok(end - inner.start <= 1280, "an error over 1280 bytes");
}
