import { api } from "../lib/api.js";
import { ask, checkbox, field, input, reporting, select, toast } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import {
  badge,
  button,
  empty,
  heading,
  iconButton,
  live,
  moment,
  named,
  table,
} from "../lib/parts.js";

const COLUMNS = [["Name"], ["Access key"], ["Rights"], ["Created", "wide"], ["", "actions"]];
const LEVELS = [
  ["", "None"],
  ["read", "Read"],
  ["write", "Write"],
  ["owner", "Owner"],
];
const GRANT = "grant:";

const url = (key) => `/v1/keys/${encodeURIComponent(key.id)}`;
const titleOf = (key) => key.name || key.id;
const scopeOf = (bucket) => (bucket === "*" ? "All buckets" : bucket);

export function keysView({ signal }) {
  const region = live(signal, draw);
  const then = (action, key) => reporting(() => action(key).then(region.refresh));

  async function draw() {
    const { keys } = await api.get("/v1/keys");
    const hint =
      "Give each person and program a key of its own, with only the buckets that it needs.";
    return h(
      "div.card.folding",
      keys.length ? table(COLUMNS, keys.map(row)) : empty("key", "Only the root key", hint),
    );
  }

  const row = (key) => [
    key.id,
    named("key", key.name || "Unnamed"),
    h("code", key.id),
    h("div.row", rights(key)),
    moment(key.created),
    h(
      "div.row",
      iconButton("sliders", `Edit ${titleOf(key)}`, then(editKey, key)),
      iconButton("trash", `Revoke ${titleOf(key)}`, then(revokeKey, key)),
    ),
  ];

  const create = button("plus", "New key", then(createKey), { class: "primary" });
  return [
    heading("Keys", "They hold for S3, the REST API and this console.", create),
    region.element,
  ];
}

function rights(key) {
  if (key.admin) return badge("warn", "Admin");
  const all = Object.entries(key.grants).map(([bucket, level]) => `${scopeOf(bucket)}: ${level}`);
  if (key.can_create) all.push("Creates buckets");
  return all.length ? all.map((text) => badge("plain", text)) : h("span.muted", "None");
}

async function keyFields(key) {
  const { buckets } = await api.get("/v1/buckets");
  // A grant on a bucket that does not exist yet must outlive an edit.
  const names = new Set(["*", ...buckets.map(({ name }) => name), ...Object.keys(key.grants)]);
  const grant = (name) => field(scopeOf(name), select(GRANT + name, LEVELS, key.grants[name]));
  return [
    field("Name", input("name", { value: key.name })),
    h("fieldset.grants", h("legend", "Grants"), [...names].map(grant)),
    field(
      "May create buckets",
      checkbox("can_create", key.can_create),
      "It owns those that it creates.",
    ),
    field("Admin", checkbox("admin", key.admin), "Every bucket, backend, job and key."),
  ];
}

function wishOf(values) {
  const grants = [...values]
    .filter(([name, level]) => name.startsWith(GRANT) && level)
    .map(([name, level]) => [name.slice(GRANT.length), level]);
  return {
    name: values.get("name"),
    grants: Object.fromEntries(grants),
    can_create: values.has("can_create"),
    admin: values.has("admin"),
  };
}

async function createKey() {
  let made;
  const submit = async (values) => (made = await api.post("/v1/keys", wishOf(values)));
  const body = await keyFields({ grants: {} });
  if (!(await ask({ title: "New key", action: "Create", body, submit }))) return;
  const shown = (value) =>
    input(null, { value, readonly: true, onfocus: (event) => event.target.select() });
  await ask({
    title: "Copy the secret now",
    action: "Done",
    cancel: false,
    body: [
      field("Access key", shown(made.id)),
      field("Secret key", shown(made.secret), "It is never shown again."),
    ],
  });
}

const editKey = async (key) =>
  ask({
    title: `Edit ${titleOf(key)}`,
    action: "Save",
    body: await keyFields(key),
    submit: (values) => api.patch(url(key), wishOf(values)),
  });

const revokeKey = (key) =>
  ask({
    title: `Revoke ${titleOf(key)}?`,
    action: "Revoke",
    danger: true,
    body: h("p", "Whatever uses this key is refused from its next request on. Its objects stay."),
    submit: () => api.delete(url(key)).then(() => toast(`Revoked ${titleOf(key)}.`)),
  });
