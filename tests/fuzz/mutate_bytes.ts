// Changes to binary messages. engine.ts describes the target's fields.
const BOUNDARIES = [0, 1, 2, 3, 4, 7, 8, 16, 20, 32, 40, 64, 127, 128, 255, 256, 1280, 1500]
  .concat(0x7fff, 0x8000, 0xffff, 0x10000, 0x7fffffff, 0x80000000, 0xfffffffe, 0xffffffff);
const NOTHING = new Uint8Array(0);

function readNumber(bytes, at, size) {
  let value = 0;
  for (let index = 0; index < size; index++) value = value * 256 + (bytes[at + index] ?? 0);
  return value;
}

/** What falls outside the bytes is dropped. */
function writeNumber(bytes, at, size, value) {
  for (let index = size - 1; index >= 0; index--, value >>>= 8) bytes[at + index] = value;
  return bytes;
}

// Nothing here calls `subarray`, which in Bun costs several times as much as a copy of a small array.
let scratch = NOTHING;

/** A copy with `inserted` in the place of the bytes from `start` to `end`. */
export function spliced(bytes, start, end, inserted = NOTHING) {
  const room = bytes.length + inserted.length;
  if (scratch.length < room) scratch = new Uint8Array(room * 2);
  scratch.set(bytes);
  scratch.copyWithin(start + inserted.length, end, bytes.length);
  scratch.set(inserted, start);
  return scratch.slice(0, room - (end - start));
}

function repeated(bytes, count) {
  const result = new Uint8Array(bytes.length * count);
  for (let at = 0; at < result.length; at += bytes.length) result.set(bytes, at);
  return result;
}

const resolve = (field, bytes) => typeof field === "function" ? field(bytes) : field;

function changeValue(bytes, random, start = 0, end = bytes.length) {
  // Headers come first, and hold most of the fields.
  const at = start + random.below(random.oneIn(2) ? end - start : Math.min(end - start, 64));
  const size = 1 << random.below(3);
  const aligned = random.oneIn(4) ? at : at - (at - start) % size;
  switch (random.below(5)) {
    case 0:
      return writeNumber(bytes, at, 1, bytes[at] ^ (1 << random.below(8)));
    case 1:
      return writeNumber(bytes, at, 1, random.u32());
    case 2:
      return writeNumber(bytes, aligned, size, random.pick(BOUNDARIES));
    case 3:
      return writeNumber(bytes, aligned, size, readNumber(bytes, aligned, size) + random.between(-8, 8));
    default:
      return bytes.fill(random.pick([0, 0xff, 0x41]), at, Math.min(end, at + random.size(32)));
  }
}

function changeShape(bytes, random, other, longest) {
  const at = random.below(bytes.length + 1);
  const end = Math.min(bytes.length, at + random.size(64));
  switch (random.below(6)) {
    case 0:
      return bytes.slice(0, random.oneIn(2) ? at : -random.size(16));
    case 1:
      return spliced(bytes, at, end);
    case 2:
      return spliced(bytes, at, at, bytes.slice(at, end));
    case 3:
      return spliced(bytes, at, at, random.bytes(random.size(64)));
    case 4:
      return spliced(bytes, bytes.length, bytes.length, random.bytes(random.size(longest)));
    default:
      return spliced(bytes, at, random.oneIn(2) ? bytes.length : end, other.slice(at));
  }
}

/** The layout with its defaults, and the `[start, end]` of each whole item. */
function itemsOf(bytes, tlv) {
  const layout = resolve(tlv, bytes);
  if (!layout) return { items: [] };
  const { from, to = bytes.length, typeSize = 2, lengthSize = 2, align = 1, countsHeader = false } = layout;
  const { lengthAt = typeSize, headerSize = lengthAt + lengthSize } = layout;
  const counted = countsHeader ? headerSize : 0;
  const padded = (length) => headerSize + Math.ceil(length / align) * align;
  const items = [];
  for (let at = from; at + headerSize <= to;) {
    const length = readNumber(bytes, at + lengthAt, lengthSize) - counted;
    if (length < 0 || at + padded(length) > Math.min(to, bytes.length)) break;
    items.push([at, at += padded(length)]);
  }
  return { items, from, typeSize, lengthAt, lengthSize, headerSize, counted, padded };
}

/** `foreign` is an item of some seed. */
function changeItem(bytes, random, foreign, tlv) {
  const { items, from, typeSize, lengthAt, lengthSize, headerSize, counted, padded } = itemsOf(bytes, tlv);
  if (items.length === 0) return from <= bytes.length ? spliced(bytes, from, from, foreign) : bytes;
  const [start, end] = random.pick(items);
  const item = bytes.slice(start, end);
  const place = random.pick(random.pick(items));
  switch (random.below(9)) {
    case 0:
      return spliced(bytes, start, end);
    case 1:
      return spliced(bytes, place, place, foreign);
    case 2:
      return spliced(bytes, place, place, repeated(item, random.size(40)));
    case 3: {
      const to = place > start ? place - item.length : place;
      return spliced(spliced(bytes, start, end), to, to, item);
    }
    case 4: {
      const near = Math.max(0, item.length - headerSize + random.between(-4, 4));
      const length = Math.min(random.oneIn(2) ? near : random.size(800) - 1, 256 ** lengthSize - 1 - counted);
      const resized = random.bytes(padded(length));
      resized.set(item.slice(0, resized.length));
      return spliced(bytes, start, end, writeNumber(resized, lengthAt, lengthSize, length + counted));
    }
    case 5:
      return writeNumber(
        bytes,
        start,
        typeSize,
        random.oneIn(2) ? readNumber(foreign, 0, typeSize) : random.size(255),
      );
    case 6:
      return writeNumber(bytes, start + lengthAt, lengthSize, random.pick(BOUNDARIES));
    default:
      return changeValue(bytes, random, start + headerSize, end);
  }
}

/** Returns a function that makes the next input. */
export function byteMutator(target, seeds, random) {
  const { tlv, lengths = [], mutations = [], longest = 2048 } = target;
  const words = (target.dictionary ?? []).map((word) =>
    typeof word === "string" ? new TextEncoder().encode(word) : Uint8Array.from(word)
  );
  const itemsBySeed = new Map();
  const someItem = (seed) => {
    if (!itemsBySeed.has(seed)) {
      itemsBySeed.set(
        seed,
        itemsOf(seed, tlv).items.map((item) => seed.slice(...item)),
      );
    }
    return random.pick(itemsBySeed.get(seed)) ?? NOTHING;
  };
  const change = (bytes) => {
    if (mutations.length > 0 && random.oneIn(3)) return random.pick(mutations)(bytes, random) ?? bytes;
    if (tlv && random.oneIn(2)) return changeItem(bytes, random, someItem(random.pick(seeds)), tlv);
    if (words.length > 0 && random.oneIn(6)) {
      const [word, at] = [random.pick(words), random.below(bytes.length + 1)];
      return spliced(bytes, at, random.oneIn(2) ? at : Math.min(bytes.length, at + word.length), word);
    }
    return random.oneIn(4)
      ? changeShape(bytes, random, random.pick(seeds), longest)
      : changeValue(bytes, random);
  };
  return () => {
    let bytes = new Uint8Array(random.pick(seeds));
    do bytes = change(bytes); while (random.oneIn(2));
    if (bytes.length > longest) bytes = bytes.slice(0, longest);
    if (random.oneIn(10)) return bytes;
    for (const { at, size, from = 0, unit = 1 } of resolve(lengths, bytes) ?? []) {
      const truth = Math.floor((bytes.length - from) / unit);
      const lie = random.oneIn(2) ? truth + random.between(-8, 8) : random.pick(BOUNDARIES);
      writeNumber(bytes, at, size, random.oneIn(16) ? lie : truth);
    }
    return target.repair?.(bytes, random) ?? bytes;
  };
}
