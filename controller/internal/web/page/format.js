// Formats numbers, times and names for display.

/** @param {number} value */
const threeDigits = (value) => String(Number(value.toPrecision(3)));

/** @param {number} bits per second */
export function rate(bits) {
  const power = bits < 999.5 ? 0 : bits < 999.5e3 ? 1 : bits < 999.5e6 ? 2 : 3;
  return `${threeDigits(Math.round(bits) / 1000 ** power)}\u00a0${["", "k", "M", "G"][power]}bit/s`;
}

/** @param {number} share */
export const percent = (share) => `${threeDigits(Math.round(share * 1000) / 10)}%`;

/** @param {number} value */
export const milliseconds = (value) => `${threeDigits(value)}\u00a0ms`;

/** @param {number} value */
export const etx = (value) => value.toFixed(2);

/** @param {string | number} time */
export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

/** @param {string} text @param {number} maxLength */
export function shorten(text, maxLength) {
  const letters = [...text];
  return letters.length > maxLength ? `${letters.slice(0, maxLength - 1).join("")}…` : text;
}
