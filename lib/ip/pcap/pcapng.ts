// The pcapng capture format (draft-ietf-opsawg-pcapng).
import { bytesOf, type ByteStream, damagedCapture, type Frame } from "./frame.ts";

const SECTION_HEADER = 0x0a0d0d0a;
const INTERFACE_DESCRIPTION = 1;
const OBSOLETE_PACKET = 2;
const SIMPLE_PACKET = 3;
const ENHANCED_PACKET = 6;
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const IF_TSRESOL = 9;
const IF_TSOFFSET = 14;
/** The type and length before a block's body, and the length again after it. */
const FRAMING = 12;
const MOST_INTERFACES = 65536;

interface Interface {
  readonly linkType: number;
  readonly snapLength: number;
  ticksPerSecond: bigint;
  offsetSeconds: bigint;
}

export function isPcapng(start: DataView): boolean {
  return start.getUint32(0) === SECTION_HEADER;
}

export function* readPcapng(stream: ByteStream): Generator<Frame> {
  let little = true;
  let interfaces: Interface[] = [];
  while (!stream.isAtEnd) {
    const { position } = stream;
    const start = stream.expect(FRAMING);
    if (isPcapng(start)) [little, interfaces] = [start.getUint32(8, true) === BYTE_ORDER_MAGIC, []];
    const type = start.getUint32(0, little);
    const length = start.getUint32(4, little);
    const block = stream.take(length);
    const invalid = (): Error => damagedCapture(`the block at byte ${position} is not valid pcapng`);
    if (length < FRAMING || length % 4 !== 0 || block.getUint32(length - 4, little) !== length) {
      throw invalid();
    }

    const body = new DataView(block.buffer, block.byteOffset + 8, length - FRAMING);
    if (type === INTERFACE_DESCRIPTION) {
      if (body.byteLength < 8 || interfaces.push(readInterface(body, little)) > MOST_INTERFACES) {
        throw invalid();
      }
    } else if (type === ENHANCED_PACKET || type === OBSOLETE_PACKET || type === SIMPLE_PACKET) {
      const frame = type === SIMPLE_PACKET
        ? readSimplePacket(body, little, interfaces[0])
        : readPacket(body, little, type, interfaces);
      if (frame === undefined) throw invalid();
      yield frame;
    }
  }
}

function readInterface(body: DataView, little: boolean): Interface {
  const found = {
    linkType: body.getUint16(0, little),
    snapLength: body.getUint32(4, little),
    ticksPerSecond: 1_000_000n,
    offsetSeconds: 0n,
  };
  for (let at = 8; at + 4 <= body.byteLength;) {
    const [code, length] = [body.getUint16(at, little), body.getUint16(at + 2, little)];
    if (at + 4 + length > body.byteLength) break;
    if (code === IF_TSRESOL && length === 1) {
      const resolution = body.getUint8(at + 4);
      found.ticksPerSecond = (resolution & 0x80 ? 2n : 10n) ** BigInt(resolution & 0x7f);
    } else if (code === IF_TSOFFSET && length === 8) {
      found.offsetSeconds = body.getBigInt64(at + 4, little);
    }
    at += 4 + ((length + 3) & ~3);
  }
  return found;
}

function readPacket(
  body: DataView,
  little: boolean,
  type: number,
  interfaces: readonly Interface[],
): Frame | undefined {
  const DATA = 20;
  if (body.byteLength < DATA) return undefined;
  const source = interfaces.at(
    type === ENHANCED_PACKET ? body.getUint32(0, little) : body.getUint16(0, little),
  );
  const length = body.getUint32(12, little);
  if (source === undefined || DATA + length > body.byteLength) return undefined;
  const { linkType, ticksPerSecond, offsetSeconds } = source;
  const ticks = (BigInt(body.getUint32(4, little)) << 32n) | BigInt(body.getUint32(8, little));
  return {
    linkType,
    seconds: Number(ticks / ticksPerSecond + offsetSeconds),
    microseconds: Number(ticks % ticksPerSecond * 1_000_000n / ticksPerSecond),
    bytes: bytesOf(body, DATA, length),
  };
}

function readSimplePacket(body: DataView, little: boolean, source: Interface | undefined): Frame | undefined {
  if (body.byteLength < 4 || source === undefined) return undefined;
  const length = Math.min(body.getUint32(0, little), body.byteLength - 4, source.snapLength || Infinity);
  return { linkType: source.linkType, seconds: 0, microseconds: 0, bytes: bytesOf(body, 4, length) };
}
