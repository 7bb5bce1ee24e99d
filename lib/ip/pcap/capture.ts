import { NatkitError } from "../../base/errors.ts";
import { ByteStream, type Frame, type ReadBytes } from "./frame.ts";
import { isPcap, readPcap } from "./pcap.ts";
import { isPcapng, readPcapng } from "./pcapng.ts";

const GZIP_MAGIC = 0x1f8b;

/** Recognises a pcap or pcapng stream at once, and then reads its frames as they are asked for. */
export function openCapture(read: ReadBytes, bufferSize = 1 << 18): Iterable<Frame> {
  const stream = new ByteStream(read, bufferSize);
  const start = stream.peek(4);
  if (start.byteLength === 4 && isPcap(start)) return readPcap(stream);
  if (start.byteLength === 4 && isPcapng(start)) return readPcapng(stream);
  if (start.byteLength === 4 && start.getUint16(0) === GZIP_MAGIC) {
    throw new NatkitError("failed", "the capture is compressed", "Pipe it through zcat into --read -.");
  }
  const problem = start.byteLength === 0 ? "the capture is empty" : "this is not a pcap or pcapng capture";
  throw new NatkitError("failed", problem, "Give a file written by tcpdump -w, dumpcap or Wireshark.");
}
