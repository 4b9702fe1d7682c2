// Writes figures and names for people.

/** @param {number} value */
const figure = (value) => String(Number(value.toPrecision(3)));

/** @param {number} bits a second */
export function rate(bits) {
  const power = bits < 999.5 ? 0 : bits < 999.5e3 ? 1 : bits < 999.5e6 ? 2 : 3;
  return `${figure(Math.round(bits) / 1000 ** power)}\u00a0${["", "k", "M", "G"][power]}bit/s`;
}

/** @param {number} share */
export const percent = (share) => `${figure(Math.round(share * 1000) / 10)}%`;

/** @param {number} value */
export const milliseconds = (value) => `${figure(value)}\u00a0ms`;

/** @param {number} value */
export const etx = (value) => value.toFixed(2);

/** @param {string | number} time */
export const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });

/** @param {string} text @param {number} most */
export function shorten(text, most) {
  const letters = [...text];
  return letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
}
