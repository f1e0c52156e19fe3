import { api, withQuery } from "../lib/api.js";
import { reporting } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { count, number, size } from "../lib/format.js";
import { badge, button, empty, heading, iconButton, live, named, table } from "../lib/parts.js";
import { changeBucket, createBucket, deleteBucket } from "./bucket-forms.js";

const COLUMNS = [
  ["Bucket"],
  ["Scheme", "wide"],
  ["Settings", "wide"],
  ["Objects", "number wide"],
  ["Size", "number"],
  ["", "actions"],
];

export function bucketsView({ me, signal }) {
  const region = live(signal, draw);
  const then = (action) => reporting(() => action().then(region.refresh));

  async function draw() {
    const { buckets } = await api.get("/v1/buckets");
    const hint = me.can_create
      ? "Make one here, or with any S3 client."
      : "This key has no grant on any bucket. An admin can give it one.";
    return h(
      "div.card",
      buckets.length ? table(COLUMNS, buckets.map(row)) : empty("bucket", "No buckets", hint),
    );
  }

  const row = (bucket) => [
    bucket.name,
    named("bucket", bucket.name, withQuery("#/browse", { bucket: bucket.name })),
    [bucket.scheme, " ", h("small", bucket.code)],
    h(
      "div.row",
      features(bucket).map((text) => badge("plain", text)),
    ),
    number(bucket.objects),
    [size(bucket.bytes), bucket.quota !== null && h("small", ` of ${size(bucket.quota)}`)],
    bucket.grant === "owner"
      ? h(
          "div.row",
          iconButton(
            "sliders",
            `Settings of ${bucket.name}`,
            then(() => changeBucket(me, bucket)),
          ),
          iconButton(
            "trash",
            `Delete ${bucket.name}`,
            then(() => deleteBucket(bucket)),
          ),
        )
      : h("div.row", badge("plain", bucket.grant === "write" ? "Read and write" : "Read only")),
  ];

  const create =
    me.can_create &&
    button(
      "plus",
      "New bucket",
      then(() => createBucket(me)),
      { class: "primary" },
    );
  return [heading("Buckets", "Counts and sizes include old versions.", create), region.element];
}

const features = (bucket) =>
  [
    { enabled: "Versioned", suspended: "Versioning suspended" }[bucket.versioning],
    bucket.object_lock && "Object lock",
    bucket.ecc && `ECC: ${bucket.ecc}`,
    bucket.backends.length > 0 && `On ${count(bucket.backends.length, "backend")}`,
  ].filter(Boolean);
