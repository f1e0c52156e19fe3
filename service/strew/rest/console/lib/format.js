// Numbers and times, as people read them.

const SIZE_UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];
const TIME_UNITS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];

export const number = (value) => value.toLocaleString("en");

export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;

export const sum = (values) => values.reduce((total, value) => total + value, 0);

export const percent = (share) => `${Math.floor(share * 100)}%`;

export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function size(bytes) {
  let unit = 0;
  for (; bytes >= 999.5 && unit < SIZE_UNITS.length - 1; unit++) bytes /= 1000;
  return `${Number(bytes.toPrecision(3))}\u00a0${SIZE_UNITS[unit]}`;
}

export function duration(seconds) {
  const unit = TIME_UNITS.find(([, length]) => seconds >= length);
  return unit ? count(Math.floor(seconds / unit[1]), unit[0]) : "under a second";
}

export const secondsBetween = (from, to) => (new Date(to) - new Date(from)) / 1000;

export const date = (time) =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

export function ago(time) {
  const seconds = secondsBetween(time, Date.now());
  return seconds < 60 ? "just now" : `${duration(seconds)} ago`;
}
