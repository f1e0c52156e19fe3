// The queue of uploads, which goes on while other views are shown.

import { api, bucketUrl, upload } from "../lib/api.js";
import { reporting } from "../lib/dialogs.js";
import { h, patch } from "../lib/dom.js";
import { count, number, size, sum } from "../lib/format.js";
import { button, iconButton, meter, named } from "../lib/parts.js";

const AT_ONCE = 3;
const ROWS_SHOWN = 20;
const REDRAW_MILLISECONDS = 150;

/** Says `stored` when the queue has run out. */
export const uploads = new EventTarget();
export const uploadsPanel = h("section.card.uploads", { "aria-label": "Uploads", hidden: true });

// An item's state is waiting, sending, stored, exists or failed.
let items = [];
let redrawing;

const inState = (...states) => items.filter((item) => states.includes(item.state));
const isBusy = () => inState("waiting", "sending").length > 0;

/** Each file is `[key, File]`. Only a bucket that keeps versions is overwritten unasked. */
export function startUploads(bucket, files) {
  if (!isBusy()) items = inState("exists", "failed");
  const overwrite = bucket.versioning === "enabled";
  for (const [key, file] of files)
    items.push({ bucket: bucket.name, key, file, overwrite, state: "waiting" });
  advance();
}

export function cancelUploads() {
  for (const item of items.splice(0)) item.stop?.abort();
  redraw();
}

/** Uploads what is dropped on the page, while `target()` gives a bucket. */
export function acceptDrops(signal, target, prefix) {
  const mark = (on) => document.body.classList.toggle("dropping", on);
  const listen = (type, handler) => addEventListener(type, handler, { signal });
  listen("dragover", (event) => {
    if (!target() || !event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    mark(true);
  });
  listen("dragleave", (event) => event.relatedTarget || mark(false));
  listen("drop", (event) => {
    if (!target()) return;
    event.preventDefault();
    mark(false);
    const dropped = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    const entries = dropped.map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
    reporting(async () => startUploads(target(), await filesOf(entries, prefix)))();
  });
}

async function filesOf(entries, prefix) {
  const found = await Promise.all(
    entries.map(async (entry) => {
      const key = prefix + entry.name;
      if (entry.isDirectory) return filesOf(await childrenOf(entry), `${key}/`);
      return [[key, entry instanceof File ? entry : await new Promise(entry.file.bind(entry))]];
    }),
  );
  return found.flat();
}

/** A reader hands over a large folder in batches, and then an empty one. */
async function childrenOf(folder) {
  const reader = folder.createReader();
  const children = [];
  for (;;) {
    const batch = await new Promise(reader.readEntries.bind(reader));
    if (!batch.length) return children;
    children.push(...batch);
  }
}

function advance() {
  for (const item of inState("waiting").slice(0, AT_ONCE - inState("sending").length)) send(item);
  if (!isBusy()) uploads.dispatchEvent(new Event("stored"));
  redraw();
}

async function send(item) {
  Object.assign(item, { state: "sending", sent: 0, stop: new AbortController() });
  try {
    item.state = !item.overwrite && (await exists(item)) ? "exists" : await put(item);
  } catch (error) {
    Object.assign(item, { state: error.status === 412 ? "exists" : "failed", error });
  }
  advance();
}

/** Asked first, so that a large file is not sent only to be refused. */
async function exists({ bucket, key }) {
  const { objects } = await api.get(bucketUrl(bucket, "/objects", { prefix: key, limit: 1 }));
  return objects[0]?.key === key;
}

async function put(item) {
  await upload(bucketUrl(item.bucket, "/object", { key: item.key }), item.file, {
    headers: item.overwrite ? {} : { "if-none-match": "*" },
    signal: item.stop.signal,
    onProgress(sent) {
      item.sent = sent;
      redraw();
    },
  });
  return "stored";
}

function retry(chosen) {
  for (const item of chosen) {
    Object.assign(item, { state: "waiting", overwrite: item.overwrite || item.state === "exists" });
  }
  advance();
}

function redraw() {
  redrawing ??= setTimeout(() => {
    redrawing = null;
    uploadsPanel.hidden = !items.length;
    patch(uploadsPanel, items.length > 0 && panel());
  }, REDRAW_MILLISECONDS);
}

function panel() {
  const total = sum(items.map(({ file }) => file.size));
  const sent =
    sum(inState("sending").map((item) => item.sent)) +
    sum(inState("stored").map(({ file }) => file.size));
  const progress = `${number(inState("stored").length)} of ${count(items.length, "file")} stored`;
  const taken = inState("exists");
  return [
    h(
      "header.spread",
      h("h2", { "aria-live": "polite" }, progress),
      iconButton("close", isBusy() ? "Cancel the uploads" : "Close", cancelUploads),
    ),
    isBusy() &&
      h(
        "div.gauge",
        meter("All uploads", total ? sent / total : 0),
        h("small", `${size(sent)} of ${size(total)}`),
      ),
    h("ul", inState("sending", "exists", "failed").slice(0, ROWS_SHOWN).map(row)),
    taken.length > 1 && button(null, `Overwrite all ${taken.length}`, () => retry(taken)),
  ];
}

function row(item) {
  const again = (text) => button(null, text, () => retry([item]), { class: "small" });
  const [note, action] = {
    sending: () => [`${size(item.sent)} of ${size(item.file.size)}`],
    exists: () => ["An object has this name already.", again("Overwrite")],
    failed: () => [item.error.message, again("Try again")],
  }[item.state]();
  return h(
    "li",
    { key: `${item.bucket}/${item.key}`, class: item.state },
    h("div", named("file", item.key), h("small", note)),
    action,
  );
}

addEventListener("beforeunload", (event) => isBusy() && event.preventDefault());
