// eBPF instructions as values (RFC 9669). A piece of a program is a nested array of them, with labels between.

/** r0 holds results, r1 to r5 arguments (lost in a call), r6 to r9 survive a call, r10 is the stack's top. */
export type Register = `r${0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9 | 10}`;
export type Operand = Register | number;
/** In bytes. */
export type Size = 1 | 2 | 4 | 8;

export interface Instruction {
  readonly opcode: number;
  readonly destination: number;
  readonly source: number;
  readonly offset: number | Label;
  readonly immediate: number;
  /** The second half of a 64-bit immediate, which takes a slot of its own. */
  readonly upper?: number;
  readonly text: string;
}

/** A place in a program. Labels are told apart by identity, so a piece can be used twice. */
export interface Label {
  readonly label: string;
}

export type Code = Instruction | Label | readonly Code[];

export const label = (name: string): Label => ({ label: name });

/** Code under a heading in the listing. */
export const piece = (name: string, ...code: Code[]): Code => [label(name), code];

const CLASS = { LD: 0, LDX: 1, ST: 2, STX: 3, ALU: 4, JMP: 5, JMP32: 6, ALU64: 7 };
const FROM_REGISTER = 0x08;
const MEMORY = 0x60;
const ATOMIC = 0xc0;
const SIZES = { 4: 0x00, 2: 0x08, 1: 0x10, 8: 0x18 };

const OPERATIONS = {
  "+=": 0x00,
  "-=": 0x10,
  "*=": 0x20,
  "/=": 0x30,
  "|=": 0x40,
  "&=": 0x50,
  "<<=": 0x60,
  ">>=": 0x70,
  "%=": 0x90,
  "^=": 0xa0,
  "=": 0xb0,
};

/** Unsigned unless marked `s`. `&` jumps if the two have a bit in common. */
const COMPARISONS = {
  "==": 0x10,
  ">": 0x20,
  ">=": 0x30,
  "&": 0x40,
  "!=": 0x50,
  "s>": 0x60,
  "s>=": 0x70,
  "<": 0xa0,
  "<=": 0xb0,
  "s<": 0xc0,
  "s<=": 0xd0,
};

export type Operation = keyof typeof OPERATIONS;
export type Comparison = keyof typeof COMPARISONS;

/** The kernel's functions, named as in bpf-helpers(7). */
const HELPERS = {
  map_lookup_elem: 1,
  get_prandom_u32: 7,
  skb_store_bytes: 9,
  l4_csum_replace: 11,
  redirect: 23,
  skb_load_bytes: 26,
  skb_change_proto: 31,
  skb_adjust_room: 50,
  ktime_get_coarse_ns: 160,
};

export type Helper = keyof typeof HELPERS;

const numberOf = (register: Register): number => Number(register.slice(1));

function instruction(text: string, opcode: number, fields: Partial<Instruction> = {}): Instruction {
  return { opcode, destination: 0, source: 0, offset: 0, immediate: 0, ...fields, text };
}

/** A 64-bit instruction extends its immediate's sign, so there 0x80000000 would not mean what it says. */
function operandFields(operand: Operand, isWide: boolean): Partial<Instruction> {
  if (typeof operand === "string") return { source: numberOf(operand) };
  if (!Number.isInteger(operand) || operand < -(2 ** 31) || operand >= 2 ** (isWide ? 31 : 32)) {
    throw new RangeError(`${operand} does not fit the immediate of a ${isWide ? 64 : 32}-bit instruction`);
  }
  return { immediate: operand | 0 };
}

const sourceBit = (operand: Operand): number => typeof operand === "string" ? FROM_REGISTER : 0;

const show = (operand: Operand, isWide: boolean): string =>
  typeof operand === "number" ? String(operand) : isWide ? operand : operand.replace("r", "w");

const place = (size: Size, base: Register, offset: number): string =>
  `*(u${size * 8} *)(${base} ${offset < 0 ? "-" : "+"} ${Math.abs(offset)})`;

const arithmetic =
  (isWide: boolean) => (target: Register, operation: Operation, operand: Operand): Instruction =>
    instruction(
      `${show(target, isWide)} ${operation} ${show(operand, isWide)}`,
      (isWide ? CLASS.ALU64 : CLASS.ALU) | OPERATIONS[operation] | sourceBit(operand),
      { destination: numberOf(target), ...operandFields(operand, isWide) },
    );

const branch =
  (isWide: boolean) => (left: Register, comparison: Comparison, right: Operand, to: Label): Instruction =>
    instruction(
      `if ${show(left, isWide)} ${comparison} ${show(right, isWide)} goto`,
      (isWide ? CLASS.JMP : CLASS.JMP32) | COMPARISONS[comparison] | sourceBit(right),
      { destination: numberOf(left), offset: to, ...operandFields(right, isWide) },
    );

/** `set("r1", "+=", 4)`, on all 64 bits. */
export const set = arithmetic(true);
/** The same on the lower 32 bits, clearing the upper. */
export const set32 = arithmetic(false);
/** `jumpIf("r0", "==", 0, missing)`, on all 64 bits. */
export const jumpIf = branch(true);
export const jumpIf32 = branch(false);

export const jump = (to: Label): Instruction => instruction("goto", CLASS.JMP, { offset: to });

export const call = (helper: Helper): Instruction =>
  instruction(`call ${helper}`, CLASS.JMP | 0x80, { immediate: HELPERS[helper] });

export const exit = (): Instruction => instruction("exit", CLASS.JMP | 0x90);

/** Converts the lowest `size` bytes between host and network order, and clears the rest. */
export const swapBytes = (size: 2 | 4 | 8, target: Register): Instruction =>
  instruction(`${target} = be${size * 8} ${target}`, CLASS.ALU | 0xd0 | FROM_REGISTER, {
    destination: numberOf(target),
    immediate: size * 8,
  });

export const load = (size: Size, target: Register, base: Register, offset: number): Instruction =>
  instruction(`${target} = ${place(size, base, offset)}`, CLASS.LDX | MEMORY | SIZES[size], {
    destination: numberOf(target),
    source: numberOf(base),
    offset,
  });

export const store = (size: Size, base: Register, offset: number, value: Operand): Instruction =>
  instruction(
    `${place(size, base, offset)} = ${value}`,
    (typeof value === "string" ? CLASS.STX : CLASS.ST) | MEMORY | SIZES[size],
    { destination: numberOf(base), offset, ...operandFields(value, size === 8) },
  );

export const atomicAdd = (size: 4 | 8, base: Register, offset: number, value: Register): Instruction =>
  instruction(`lock ${place(size, base, offset)} += ${value}`, CLASS.STX | ATOMIC | SIZES[size], {
    destination: numberOf(base),
    source: numberOf(value),
    offset,
  });

export const setWide = (target: Register, value: bigint): Instruction =>
  instruction(`${target} = 0x${BigInt.asUintN(64, value).toString(16)}`, CLASS.LD | SIZES[8], {
    destination: numberOf(target),
    immediate: Number(BigInt.asIntN(32, value)),
    upper: Number(BigInt.asIntN(32, value >> 32n)),
  });

interface MapReference {
  readonly name: string;
  readonly descriptor: number;
}

/** A map, as the first argument of the `map_` helpers. */
const setMap = (target: Register, map: MapReference): Instruction => ({
  ...setWide(target, BigInt(map.descriptor)),
  source: 1,
  text: `${target} = map ${map.name}`,
});

/** A pointer into the value of an array that has one entry, which needs no lookup. */
export const setMapValue = (target: Register, map: MapReference, offset = 0): Instruction => ({
  ...setMap(target, map),
  source: 2,
  upper: offset,
  text: `${target} = value of ${map.name} + ${offset}`,
});

export const setAddress = (target: Register, base: Register, offset: number): Code => [
  set(target, "=", base),
  set(target, "+=", offset),
];

/** Leaves in r0 a pointer to the value whose key is on the stack at `keyOffset`, or jumps. */
export const lookUp = (map: MapReference, keyOffset: number, missing: Label): Code => [
  setMap("r1", map),
  setAddress("r2", "r10", keyOffset),
  call("map_lookup_elem"),
  jumpIf("r0", "==", 0, missing),
];
