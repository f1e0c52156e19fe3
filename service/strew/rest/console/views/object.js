// One object: what it is, where its shards lie, and its versions.

import { api, bucketUrl, download, withQuery } from "../lib/api.js";
import { ask, reporting, toast } from "../lib/dialogs.js";
import { h, patch } from "../lib/dom.js";
import { count, date, number, size } from "../lib/format.js";
import {
  badge,
  button,
  card,
  empty,
  facts,
  iconButton,
  live,
  notice,
  table,
} from "../lib/parts.js";
import { deleteObject, folderOf, mayWrite, trail } from "./object-parts.js";
import { shardMap } from "./shard-map.js";

const VERSION_COLUMNS = [["Written"], ["Version", "wide"], ["Size", "number"], ["", "actions"]];
const SEGMENTS_SHOWN = 12;

export function objectView({ me, query, signal }) {
  const [name, key, version] = ["bucket", "key", "version"].map((field) => query.get(field) ?? "");
  const starts = []; // Where each page of segments but the first began.
  const dead = new Set();
  const actions = h("div.row");
  const region = live(signal, draw);
  const then = (action) => reporting(() => action().then(region.refresh));
  const address = (id) => withQuery("#/object", { bucket: name, key, version: id });
  let bucket;

  async function draw() {
    const listing = bucketUrl(name, "/versions", { prefix: key, delimiter: "/" });
    const [found, page] = await Promise.all([bucketUrl(name), listing].map(api.get));
    bucket = found;
    const versions = page.versions.filter((one) => one.key === key);
    const shown = version ? versions.find((one) => one.version === version) : versions[0];
    const present = shown && !shown.delete_marker;
    patch(actions, present && buttons(shown));
    return [
      present ? await details(shown) : h("div.card", absence(versions)),
      bucket.versioning !== "off" &&
        versions.length > 0 &&
        history(versions, shown, page.next === key),
    ];
  }

  const buttons = (shown) => [
    mayWrite(bucket) && shown.latest && button("trash", "Delete", reporting(remove)),
    button(
      "download",
      "Download",
      reporting(() => download(name, key, version)),
      { class: "primary" },
    ),
  ];

  async function remove() {
    if (await deleteObject(bucket, key))
      location.hash = withQuery("#/browse", { bucket: name, prefix: folderOf(key) });
  }

  async function details(shown) {
    const wanted = { key, version, start: starts.at(-1), limit: SEGMENTS_SHOWN };
    const [placement, { backends }] = await Promise.all([
      api.get(bucketUrl(name, "/placement", wanted)),
      me.admin ? api.get("/v1/backends") : { backends: [] },
    ]);
    return [
      !shown.latest &&
        notice("info", "This is an old version.", h("a", { href: address() }, "Show the latest")),
      h("div.card.description", description(placement)),
      placement.can_lose && mapCard(placement, backends),
    ];
  }

  function mapCard(placement, backends) {
    const draw = () => shardMap(placement.segments, backends, dead, toggle);
    function toggle(names) {
      const revive = names.every((one) => dead.has(one));
      for (const one of names) dead[revive ? "delete" : "add"](one);
      patch(document.getElementById("shard-map"), draw());
    }
    const turn = (text, move) =>
      button(
        null,
        text,
        then(async () => move()),
        { class: "small" },
      );
    const pager = h(
      "div.row",
      starts.length > 0 && turn("Earlier segments", () => starts.pop()),
      placement.next !== null && turn("Later segments", () => starts.push(placement.next)),
    );
    return card("Where its shards lie", pager, h("div.stack", { id: "shard-map" }, draw()));
  }

  function history(versions, shown, cut) {
    const row = (one) => [
      one.version,
      h(
        "div.row",
        one === shown || one.delete_marker
          ? date(one.modified)
          : h("a", { href: address(one.version) }, date(one.modified)),
        one.latest && badge("info", "Latest"),
      ),
      h("code", one.version),
      one.delete_marker ? badge("plain", "Delete marker") : size(one.size),
      h("div.row", versionButtons(one)),
    ];
    const aside = cut && h("small", `The newest ${number(versions.length)}`);
    return card("Versions", aside, table(VERSION_COLUMNS, versions.map(row)));
  }

  function versionButtons(one) {
    const which = `the version of ${date(one.modified)}`;
    const restore = then(() => changeVersion(restoreVersion, one));
    return [
      mayWrite(bucket) &&
        !one.latest &&
        !one.delete_marker &&
        button("restore", "Restore", restore, { class: "small" }),
      !one.delete_marker &&
        iconButton(
          "download",
          `Download ${which}`,
          reporting(() => download(name, key, one.version)),
        ),
      mayWrite(bucket) &&
        iconButton(
          "trash",
          `Delete ${which}`,
          then(() => changeVersion(deleteVersion, one)),
        ),
    ];
  }

  async function changeVersion(change, one) {
    if (!(await change(bucket, one))) return;
    starts.length = 0;
    location.hash = address();
  }

  return [h("header.spread", trail(name, key), actions), region.element];
}

const absence = ([latest]) =>
  latest?.delete_marker
    ? empty("trash", "This object is deleted", "Restore one of its versions to bring it back.")
    : empty("file", "Not found", "There is no such object, or no such version of it.");

function description({ object, can_lose: margin, segments: [first] }) {
  const coding = first && [
    `${first.scheme} ${first.code}`,
    first.ecc && `${first.ecc} ECC`,
    first.encrypted && "encrypted",
  ];
  return facts(
    ["Size", h("span", { title: count(object.size, "byte") }, size(object.size))],
    ["Modified", date(object.modified)],
    ["ETag", h("code", object.etag)],
    ["Coded as", coding?.filter(Boolean).join(", ")],
    ["Can lose", margin && survival(margin)],
  );
}

function survival({ backends, zones }) {
  if (backends < 0) return badge("bad", "Unreadable now");
  if (backends === 0) return badge("bad", "Nothing more");
  return `Any ${count(backends, "backend")}${zones ? ` or ${count(zones, "zone")}` : ""}`;
}

const restoreVersion = (bucket, { key, version, modified }) =>
  ask({
    title: "Restore this version?",
    action: "Restore",
    body: h(
      "p",
      `A copy of the version of ${date(modified)} becomes the latest. `,
      bucket.versioning === "enabled"
        ? "Every other version is kept."
        : "Versioning is suspended, so it takes the place of the version called null, for good.",
    ),
    submit: () =>
      api.post(bucketUrl(bucket.name, "/restore", { key, version })).then(() => toast("Restored.")),
  });

const deleteVersion = (bucket, { key, version, modified, delete_marker: marker }) =>
  ask({
    title: marker ? "Remove this delete marker?" : "Delete this version for good?",
    action: marker ? "Remove" : "Delete for good",
    danger: true,
    body: h(
      "p",
      marker ? "No data is deleted." : `The version of ${date(modified)} cannot be brought back.`,
    ),
    submit: () => api.delete(bucketUrl(bucket.name, "/object", { key, version })),
  });
