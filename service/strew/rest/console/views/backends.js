import { api, withQuery } from "../lib/api.js";
import { reporting, toast } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { capitalized, size } from "../lib/format.js";
import { button, heading, inline, live, table } from "../lib/parts.js";
import { drainBackend, replaceBackend, undrainBackend } from "./backend-actions.js";
import { backendName, fillGauge, stateBadge, STATUS_SECONDS, zonesOf } from "./safety.js";

const COLUMNS = [
  ["Backend"],
  ["Zone"],
  ["State"],
  ["Fill"],
  ["Shards", "number wide"],
  ["Read cost", "number wide"],
  ["", "actions"],
];

export function backendsView({ signal }) {
  const region = live(signal, draw, STATUS_SECONDS);
  const then = (action, backend) => reporting(() => action(backend).then(region.refresh));

  async function draw() {
    const { backends } = await api.get("/v1/backends");
    const byZone = zonesOf(backends).flatMap(([, members]) => members);
    return h("div.card.folding", table(COLUMNS, byZone.map(row)));
  }

  const row = (backend) => [
    backend.name,
    backendName(backend),
    backend.zone,
    [
      stateBadge(backend),
      backend.problem && h("p.problem", h("small", inline(capitalized(backend.problem)))),
    ],
    fillGauge(backend),
    size(backend.used),
    backend.read_cost,
    backend.state !== "unconfigured" && h("div.row", actions(backend)),
  ];

  function actions(backend) {
    const act = (text, action) =>
      button(null, text, then(action, backend), {
        class: "small",
        "aria-label": `${text} ${backend.name}`,
      });
    const whatIf = withQuery("#/what-if", { without: backend.name });
    return [
      backend.state === "down"
        ? act("Replace", replaceBackend)
        : h(
            "a.button.small",
            { href: whatIf, "aria-label": `What if ${backend.name} dies?` },
            "What if?",
          ),
      backend.state === "draining" ? act("Undrain", undrainBackend) : act("Drain", drainBackend),
    ];
  }

  const subtitle = "The places that keep shards. To add one, put it in the settings and reload.";
  return [
    heading("Backends", subtitle, button("restore", "Reload settings", then(reload))),
    region.element,
  ];
}

async function reload() {
  const changes = Object.entries(await api.post("/v1/backends/reload"))
    .filter(([, names]) => names.length)
    .map(([change, names]) => `${capitalized(change)} ${names.join(", ")}.`);
  toast(changes.join(" ") || "Nothing has changed.");
}
