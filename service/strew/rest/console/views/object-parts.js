// What the folder view and the object view share.

import { api, bucketUrl, withQuery } from "../lib/api.js";
import { ask, toast } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";

const FATES = {
  off: "It cannot be brought back.",
  enabled: "Its versions are kept, and can be restored.",
  suspended: "Only versions written while versioning was enabled are kept.",
};

export const mayWrite = (bucket) => bucket.grant === "write" || bucket.grant === "owner";

export const folderOf = (key) => key.slice(0, key.lastIndexOf("/") + 1);

/** The way from the list of buckets down to a folder or a key, as the view's heading. */
export function trail(bucket, path) {
  const steps = [[bucket, ""]];
  for (const [part] of path.matchAll(/[^/]*\/|[^/]+/g)) {
    steps.push([part.replace(/(?<=.)\/$/s, ""), steps.at(-1)[1] + part]);
  }
  const [here] = steps.pop();
  const link = ([name, prefix]) =>
    h("li", h("a", { href: withQuery("#/browse", { bucket, prefix }) }, h("bdi", name)));
  const top = h("li", h("a", { href: "#/buckets" }, "Buckets"));
  return h(
    "div",
    h("nav", { "aria-label": "Folders" }, h("ul.trail", top, steps.map(link))),
    h("h1", h("bdi", here)),
  );
}

export const deleteObject = (bucket, key) =>
  ask({
    title: "Delete this object?",
    action: "Delete",
    danger: true,
    body: [h("p", h("code", key)), h("p", FATES[bucket.versioning])],
    submit: () =>
      api.delete(bucketUrl(bucket.name, "/object", { key })).then(() => toast("Deleted.")),
  });
