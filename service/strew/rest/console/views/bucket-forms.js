// The forms that create, change and delete a bucket.

import { api, bucketUrl } from "../lib/api.js";
import { ask, checkbox, field, input, select, toast } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";

const CODES = ["rs", "xor", "fourier", "fountain"];
const ECCS = ["burst", "random", "burst-random", "double", "hamming"];
const RETENTION_MODES = [
  ["", "None"],
  ["governance", "Governance"],
  ["compliance", "Compliance"],
];
const GB = 1e9;

// For each setting, the fields that make it up and how to read it from them.
const SETTINGS = {
  scheme: [["scheme"], (values) => values.get("scheme")],
  code: [["code"], (values) => values.get("code")],
  ecc: [["ecc"], (values) => (values.get("ecc") === "off" ? null : values.get("ecc"))],
  backends: [
    ["backends"],
    (values) =>
      values
        .get("backends")
        .split(/[\s,]+/)
        .filter(Boolean),
  ],
  quota: [
    ["quota"],
    (values) => (values.get("quota") ? Math.round(values.get("quota") * GB) : null),
  ],
  versioning: [["versioning"], (values) => values.get("versioning")],
  object_lock: [["object_lock"], (values) => values.has("object_lock")],
  retention: [["mode", "period", "unit"], retentionOf],
};

export function createBucket(me) {
  const name = input("name", { required: true, minlength: 3, maxlength: 63 });
  return settingsForm({
    title: "New bucket",
    action: "Create",
    body: [
      field("Name", name, "Lower-case letters, digits, dots and hyphens."),
      settingsFields(me, { versioning: "off", backends: [], quota: null }),
    ],
    send: (changes) => api.put(bucketUrl(name.value.trim()), changes),
  });
}

export const changeBucket = (me, bucket) =>
  settingsForm({
    title: `Settings of ${bucket.name}`,
    action: "Save",
    body: settingsFields(me, bucket),
    send: (changes) => api.patch(bucketUrl(bucket.name), changes),
  });

export const deleteBucket = (bucket) =>
  ask({
    title: `Delete ${bucket.name}?`,
    action: "Delete",
    danger: true,
    body: h("p", "Only an empty bucket can be deleted. Its settings and policy go with it."),
    submit: () => api.delete(bucketUrl(bucket.name)).then(() => toast(`Deleted ${bucket.name}.`)),
  });

/** Sends only what was changed, so that defaults and others' changes stand. */
function settingsForm({ send, ...form }) {
  const draft = h("form", form.body);
  const before = new FormData(draft);
  function submit(values) {
    const changes = Object.entries(SETTINGS)
      .filter(([, [names]]) => names.some((name) => values.get(name) !== before.get(name)))
      .map(([setting, [, read]]) => [setting, read(values)]);
    return send(Object.fromEntries(changes));
  }
  return ask({ ...form, submit });
}

function settingsFields(me, bucket) {
  const versioning = bucket.versioning === "off" ? ["off", "enabled"] : ["enabled", "suspended"];
  const hint = "When enabled, overwritten and deleted objects are kept, and can be restored.";
  return [
    field("Versioning", select("versioning", versioning, bucket.versioning), hint),
    me.admin && schemeFields(bucket),
    h("details", { open: bucket.object_lock }, h("summary", "Object lock"), lockFields(bucket)),
  ];
}

function schemeFields(bucket) {
  const unset = bucket.name ? [] : [["", "default"]];
  const shape = { value: bucket.scheme, placeholder: "default", required: Boolean(bucket.name) };
  const quota = { type: "number", min: 0, step: "any", placeholder: "none" };
  return [
    h(
      "div.fields",
      field("Scheme", input("scheme", shape), "Data+parity, as 4+2."),
      field("Code", select("code", [...unset, ...CODES], bucket.code)),
      field("Shard ECC", select("ecc", [...unset, "off", ...ECCS], bucket.ecc)),
    ),
    h(
      "div.fields",
      field(
        "Backends",
        input("backends", { value: bucket.backends.join(", "), placeholder: "all" }),
      ),
      field("Quota, in GB", input("quota", { ...quota, value: bucket.quota && bucket.quota / GB })),
    ),
  ];
}

function lockFields({ object_lock: locked, retention }) {
  const lock = checkbox("object_lock", locked);
  const period = { type: "number", min: 1, value: retention?.days || retention?.years };
  lock.disabled = locked;
  return h(
    "div.stack",
    field("Allow locks", lock, "It needs versioning, and cannot be turned off again."),
    h(
      "div.fields",
      field("Default retention", select("mode", RETENTION_MODES, retention?.mode)),
      field("Period", input("period", period)),
      field("Unit", select("unit", ["days", "years"], retention?.years ? "years" : "days")),
    ),
    h("small", "Under compliance, nobody can delete a version before its time, not even an admin."),
  );
}

function retentionOf(values) {
  const mode = values.get("mode");
  return mode ? { mode, [values.get("unit")]: Number(values.get("period")) } : null;
}
