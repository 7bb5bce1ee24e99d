// Turns instructions and labels into the bytes that the kernel loads, or into a listing.
import type { Code, Instruction, Label } from "./instructions.ts";

export const SLOT_SIZE = 8;

interface Layout {
  readonly lines: readonly (readonly [slot: number, item: Instruction | Label])[];
  readonly slotCount: number;
  slotOf(label: Label): number;
}

function layOut(code: Code): Layout {
  const lines: [number, Instruction | Label][] = [];
  const labels = new Map<Label, number>();
  let slotCount = 0;
  const visit = (item: Code): void => {
    if ("opcode" in item) {
      lines.push([slotCount, item]);
      slotCount += item.upper === undefined ? 1 : 2;
    } else if ("label" in item) {
      if (labels.has(item)) throw new Error(`the label "${item.label}" is placed twice`);
      labels.set(item, slotCount);
      lines.push([slotCount, item]);
    } else item.forEach(visit);
  };
  visit(code);
  const slotOf = (label: Label): number => {
    const slot = labels.get(label);
    if (slot === undefined) throw new Error(`the label "${label.label}" is never placed`);
    return slot;
  };
  return { lines, slotCount, slotOf };
}

/** In the little-endian encoding of RFC 9669 §3.1. */
export function assemble(code: Code): Uint8Array {
  const { lines, slotCount, slotOf } = layOut(code);
  const view = new DataView(new ArrayBuffer(slotCount * SLOT_SIZE));
  for (const [slot, item] of lines) {
    if ("label" in item) continue;
    const offset = typeof item.offset === "number" ? item.offset : slotOf(item.offset) - slot - 1;
    if (offset !== offset << 16 >> 16) {
      throw new RangeError(`the offset ${offset} of "${item.text}" exceeds 16 bits`);
    }
    const at = slot * SLOT_SIZE;
    view.setUint8(at, item.opcode);
    view.setUint8(at + 1, item.source << 4 | item.destination);
    view.setInt16(at + 2, offset, true);
    view.setInt32(at + 4, item.immediate, true);
    if (item.upper !== undefined) view.setInt32(at + SLOT_SIZE + 4, item.upper, true);
  }
  return new Uint8Array(view.buffer);
}

/** Numbered as in the verifier's log. */
export function listing(code: Code): string {
  const { lines, slotOf } = layOut(code);
  return lines.map(([slot, item]) => {
    if ("label" in item) return `${item.label}:\n`;
    const target = typeof item.offset === "number" ? "" : ` ${slotOf(item.offset)} <${item.offset.label}>`;
    return `${String(slot).padStart(5)}: ${item.text}${target}\n`;
  }).join("");
}
