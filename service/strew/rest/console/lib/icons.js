// Line drawings on a 24 by 24 grid.

const SVG = "http://www.w3.org/2000/svg";
const SHIELD = "M12 3l7.5 2.8v5.7c0 4.5-3 7.8-7.5 9.5-4.5-1.7-7.5-5-7.5-9.5V5.8z";
const RING = "M12 3a9 9 0 100 18 9 9 0 000-18z";

const PATHS = {
  good: `${SHIELD}M8.8 12l2.3 2.3 4.2-4.6`,
  warn: `${SHIELD}M12 8v4.5M12 15.6v.1`,
  bad: `${SHIELD}M9.5 9.2l5 5M14.5 9.2l-5 5`,
  info: `${RING}M12 11v5.5M12 7.7v.1`,
  alert: "M12 4l9 15.5H3zM12 10v4.5M12 17v.1",
  question: `${RING}M9.5 9.6a2.5 2.5 0 114 2c-.9.6-1.5 1.1-1.5 2.1M12 16.7v.1`,
  disk: "M3.5 13.5L6 5h12l2.5 8.5V19h-17zM3.5 13.5h17M7 16.3h.1M10 16.3h.1",
  cloud: "M7 18.5a4 4 0 01-.6-8 5.7 5.7 0 0111-.9 4.5 4.5 0 01-.4 8.9z",
  bucket: "M4.5 6.5c0-3.3 15-3.3 15 0s-15 3.3-15 0l2 12c.4 2.6 10.6 2.6 11 0l2-12",
  pulse: "M3 12h4l2.5-7 5 14 2.5-7h4",
  key: "M8 11.5a4.2 4.2 0 100 8.4 4.2 4.2 0 000-8.4zM11 12.7L19.5 4M16.5 7l3 3",
  book: "M12 6.5C10 5 7 4.7 3.5 5v13c3.5-.3 6.5 0 8.5 1.5 2-1.5 5-1.8 8.5-1.5V5C17 4.7 14 5 12 6.5v13",
  folder: "M3.5 5.5h6l2 2.5h9v11h-17z",
  file: "M6 3.5h8l4.5 4.5v12.5H6zM13.5 3.5v5h5",
  upload: "M12 15.5V4.5M7.5 9L12 4.5 16.5 9M4.5 15.5v4h15v-4",
  download: "M12 4.5v11M7.5 11l4.5 4.5 4.5-4.5M4.5 15.5v4h15v-4",
  trash: "M4.5 7h15M9.5 7V4.5h5V7M6.5 7l.8 13h9.4l.8-13M10.3 11v5M13.7 11v5",
  plus: "M12 5v14M5 12h14",
  close: "M6.5 6.5l11 11M17.5 6.5l-11 11",
  sliders: "M4 8h9M17 8h3M4 16h3M11 16h9M13 5.5h4v5h-4zM7 13.5h4v5H7z",
  restore: "M4.5 5v4.5H9M5 9.5a7.5 7.5 0 11-.3 4.2",
  play: "M8 5.5l10.5 6.5L8 18.5z",
  pause: "M9 6v12M15 6v12",
  leave: "M10 4.5H5v15h5M10 12h10M16 8l4 4-4 4",
};

export function icon(name) {
  const svg = document.createElementNS(SVG, "svg");
  const path = document.createElementNS(SVG, "path");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("class", "icon");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", PATHS[name]);
  svg.append(path);
  return svg;
}
