// One folder of a bucket.

import { api, bucketUrl, download, withQuery } from "../lib/api.js";
import { ask, checkbox, field, input, reporting } from "../lib/dialogs.js";
import { h, patch } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { badge, button, empty, iconButton, live, moment, named, table } from "../lib/parts.js";
import { deleteObject, mayWrite, trail } from "./object-parts.js";
import { acceptDrops, startUploads, uploads } from "./uploads.js";

const COLUMNS = [["Name"], ["Size", "number"], ["Modified", "number wide"], ["", "actions"]];
const PAGE = 100;

export function browseView({ query, signal }) {
  const [name, prefix] = [query.get("bucket") ?? "", query.get("prefix") ?? ""];
  const starts = []; // Where each page but the first began, up to the one that is shown.
  let bucket;

  const region = live(signal, draw);
  const actions = h("div.row");
  const find = input("find", {
    type: "search",
    placeholder: "Name begins with",
    "aria-label": "Name begins with",
  });
  const deleted = checkbox("deleted");
  const deletedField = field("Show deleted", deleted);
  const picker = h("input", { type: "file", multiple: true, hidden: true });

  deletedField.hidden = true;
  find.oninput = deleted.onchange = () => turn(() => starts.splice(0));
  picker.onchange = () => {
    startUploads(
      bucket,
      [...picker.files].map((file) => [prefix + file.name, file]),
    );
    picker.value = "";
  };
  acceptDrops(signal, () => bucket && mayWrite(bucket) && bucket, prefix);
  uploads.addEventListener("stored", region.refresh, { signal });

  function turn(move) {
    move();
    region.refresh();
  }

  async function draw() {
    const wanted = { prefix: prefix + find.value, delimiter: "/", limit: PAGE, ...starts.at(-1) };
    const listing = bucketUrl(name, deleted.checked ? "/versions" : "/objects", wanted);
    bucket ??= await api.get(bucketUrl(name));
    deletedField.hidden = bucket.versioning === "off";
    patch(actions, mayWrite(bucket) && writeButtons());
    const page = await api.get(listing);
    const objects = (page.objects ?? page.versions).filter((object) => object.latest);
    const rows = [...page.prefixes.map(folderRow), ...objects.map(objectRow)];
    return [h("div.card", rows.length ? table(COLUMNS, rows) : nothing()), pager(page)];
  }

  const writeButtons = () => [
    button("folder", "New folder", () => newFolder(name, prefix)),
    button("upload", "Upload", () => picker.click(), { class: "primary" }),
  ];

  const folderRow = (path) => [
    `folder ${path}`,
    named(
      "folder",
      path.slice(prefix.length, -1) || "/",
      withQuery("#/browse", { bucket: name, prefix: path }),
    ),
    null,
    null,
    null,
  ];

  function objectRow({ key, ...object }) {
    const label = key.slice(prefix.length) || "(this folder's marker)";
    const link = named("file", label, withQuery("#/object", { bucket: name, key }));
    if (object.delete_marker)
      return [key, link, badge("plain", "Deleted"), moment(object.modified), null];
    const remove = reporting(() => deleteObject(bucket, key).then(region.refresh));
    const buttons = [
      iconButton(
        "download",
        `Download ${label}`,
        reporting(() => download(name, key)),
      ),
      mayWrite(bucket) && iconButton("trash", `Delete ${label}`, remove),
    ];
    return [key, link, size(object.size), moment(object.modified), h("div.row", buttons)];
  }

  function nothing() {
    if (find.value) return empty("file", "No match", "No name in this folder begins with that.");
    const hint = mayWrite(bucket)
      ? "Drop files or folders here to upload them."
      : "This key may only read.";
    return empty("upload", "Nothing here", hint);
  }

  function pager({ next, next_version: version }) {
    const forward = () => turn(() => starts.push({ after: next, after_version: version }));
    return h(
      "div.row",
      starts.length > 0 && button(null, "Previous page", () => turn(() => starts.pop())),
      next !== null && button(null, "Next page", forward),
    );
  }

  return [
    h("header.spread", trail(name, prefix), actions),
    h("div.filters", find, deletedField, picker),
    region.element,
  ];
}

const newFolder = (bucket, prefix) =>
  ask({
    title: "New folder",
    action: "Open",
    body: field(
      "Name",
      input("name", { required: true }),
      "A folder exists once it holds an object.",
    ),
    submit(values) {
      const name = values.get("name").replace(/\/*$/, "/");
      location.hash = withQuery("#/browse", { bucket, prefix: prefix + name });
    },
  });
