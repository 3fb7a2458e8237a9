// Arithmetic in GF(256), with the polynomial 0x11D.

const POWERS = new Uint8Array(510);
const LOGARITHMS = new Uint8Array(256);
for (let exponent = 0, power = 1; exponent < 255; exponent++) {
  POWERS[exponent] = POWERS[exponent + 255] = power;
  LOGARITHMS[power] = exponent;
  power = (power << 1) ^ (power & 0x80 ? 0x11d : 0);
}

/** @param {number} a @param {number} b */
export function product(a, b) {
  return a && b && POWERS[LOGARITHMS[a] + LOGARITHMS[b]];
}

/** @param {number} a */
export function inverse(a) {
  return POWERS[255 - LOGARITHMS[a]];
}

/** Adding is subtracting too. @param {Uint8Array} total @param {Uint8Array} row @param {number} factor */
export function addMultiple(total, row, factor) {
  for (let at = 0; at < row.length; at++) total[at] ^= product(row[at], factor);
}
