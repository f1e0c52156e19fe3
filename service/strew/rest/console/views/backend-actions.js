// The forms that drain and replace a backend.

import { api } from "../lib/api.js";
import { ask, toast } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { mannerFields, mannerOf } from "./job-parts.js";

const url = (backend, action) => `/v1/backends/${encodeURIComponent(backend.name)}/${action}`;

export const drainBackend = (backend) =>
  ask({
    title: `Drain ${backend.name}`,
    action: "Drain",
    body: [
      h(
        "p",
        `It takes no more writes, and its ${size(backend.used)} of shards move to the others. `,
        "Where they are too few, segments take a narrower code: a dry run counts those. ",
        "Once it is empty, remove it from the settings and reload.",
      ),
      mannerFields(),
    ],
    async submit(values) {
      await api.post(url(backend, "drain"), mannerOf(values));
      location.hash = "#/jobs";
    },
  });

export async function undrainBackend(backend) {
  await api.delete(url(backend, "drain"));
  toast(`${backend.name} takes writes again.`);
}

export const replaceBackend = (backend) =>
  ask({
    title: `Replace ${backend.name}`,
    action: "Replace and repair",
    danger: true,
    body: [
      h("p", "First put an empty disk, folder or bucket where the settings say that it is."),
      h(
        "p",
        `This gives up its ${size(backend.used)} of shards for good, and rebuilds them from the `,
        "other backends. If it is only unmounted or offline, bring it back instead.",
      ),
    ],
    async submit() {
      await api.post(url(backend, "replace"));
      toast(`Replaced ${backend.name}. A repair is filling it.`);
    },
  });
