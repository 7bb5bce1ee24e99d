import { NatkitError } from "../../base/errors.ts";

/** A captured frame. Its bytes are valid until the next frame is read. */
export interface Frame {
  readonly linkType: number;
  readonly seconds: number;
  readonly microseconds: number;
  readonly bytes: Uint8Array;
}

/** Fills as much of `into` as is at hand, and returns how much; 0 at the end of the input. */
export type ReadBytes = (into: Uint8Array) => number;

/** Wireshark's own limit on a block. A damaged length must not decide how much memory we take. */
const LARGEST_RECORD = 1 << 24;

export function damagedCapture(problem: string): NatkitError {
  return new NatkitError(
    "failed",
    problem,
    "The packets before that point were handled. Capture again, or repair the file.",
  );
}

/** A window over a stream, so that a capture of any size is read in constant memory. */
export class ByteStream {
  readonly #read: ReadBytes;
  #buffer: Uint8Array;
  #start = 0;
  #end = 0;
  /** How many bytes have been taken. */
  position = 0;

  constructor(read: ReadBytes, bufferSize: number) {
    this.#buffer = new Uint8Array(bufferSize);
    this.#read = read;
  }

  /** The next `length` bytes without taking them, or as many as are left. */
  peek(length: number): DataView {
    if (length > LARGEST_RECORD) {
      throw damagedCapture(`the record at byte ${this.position} claims ${length} bytes`);
    }
    while (this.#end - this.#start < length) {
      if (this.#end === this.#buffer.length) this.#makeRoom();
      const count = this.#read(this.#buffer.subarray(this.#end));
      if (count === 0) break;
      this.#end += count;
    }
    return new DataView(this.#buffer.buffer, this.#start, Math.min(length, this.#end - this.#start));
  }

  /** The buffer grows only for bytes that have come, whatever length their record claims. */
  #makeRoom(): void {
    const unread = this.#buffer.subarray(this.#start, this.#end);
    if (this.#start === 0) this.#buffer = new Uint8Array(2 * unread.length);
    this.#buffer.set(unread);
    [this.#start, this.#end] = [0, unread.length];
  }

  /** Like `peek`, but the bytes must be there. */
  expect(length: number): DataView {
    const view = this.peek(length);
    if (view.byteLength < length) {
      throw damagedCapture(`the capture is cut short in the record at byte ${this.position}`);
    }
    return view;
  }

  take(length: number): DataView {
    const view = this.expect(length);
    this.#start += length;
    this.position += length;
    return view;
  }

  get isAtEnd(): boolean {
    return this.peek(1).byteLength === 0;
  }
}

export function bytesOf(view: DataView, offset: number, length: number): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset + offset, length);
}
