// Arithmetic on counters that wrap. They outgrow 32 bits, so none of it uses bitwise operators.

/** Never negative. @param {number} value @param {number} divisor */
export function modulo(value, divisor) {
  return value - Math.floor(value / divisor) * divisor;
}

/** The number closest to `near` whose low `bits` are `value`. @param {number} value @param {number} near @param {number} bits */
export function unwrap(value, near, bits) {
  const half = 2 ** (bits - 1);
  return near + modulo(value - near + half, 2 * half) - half;
}

/** @param {Iterable<number>} numbers */
export function ascending(numbers) {
  return [...numbers].sort((a, b) => a - b);
}

/** From `start` up to, but without, `stop`. @param {number} start @param {number} stop */
export function range(start, stop) {
  return Array.from({ length: Math.max(stop - start, 0) }, (_, index) => start + index);
}
