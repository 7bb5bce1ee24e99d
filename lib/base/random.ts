/** From 0 up to 1, with 32 bits that nobody can predict. */
export function secureRandom(): number {
  return crypto.getRandomValues(new Uint32Array(1))[0] / 2 ** 32;
}
