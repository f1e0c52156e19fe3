// One object's segments, a row each, over the backends and their zones.

import { h } from "../lib/dom.js";
import { size } from "../lib/format.js";
import { parityOf, pips, zonesOf } from "./safety.js";

const READABLE = ["sound", "mended"];
const GONE = { name: null, zone: null };

/** `dead` is the set of backends' names to take for dead, and `toggle` adds or removes some. */
export function shardMap(segments, backends, dead, toggle) {
  const zones = zonesOf(placesOf(segments, backends));
  const places = zones.flatMap(([, members]) => members);
  const edge = (place) => zones.some(([, [first]]) => first === place) && "edge";

  function switchFor(members, text, label) {
    const names = members.map((place) => place.name);
    const pressed = String(names.every((name) => dead.has(name)));
    return h(
      "button.small.quiet",
      { "aria-label": label, "aria-pressed": pressed, onclick: () => toggle(names) },
      text,
    );
  }

  const zoneHead = ([zone, members]) =>
    h(
      "th.edge",
      { scope: "colgroup", colspan: members.length },
      zone ? switchFor(members, zone, `Zone ${zone}`) : "No zone",
    );
  const placeHead = (place) =>
    h(
      "th",
      { scope: "col", class: edge(place) },
      place.name ? switchFor([place], place.name, `Backend ${place.name}`) : "Replaced",
    );

  function row(segment) {
    const isReadable = (shard) => READABLE.includes(shard.state) && !dead.has(shard.backend);
    const parity = parityOf(segment.scheme);
    const k = segment.shards.length - parity;
    const cell = (place) => {
      const held = segment.shards.filter((shard) => shard.backend === place.name);
      return h(
        "td",
        { class: edge(place) },
        held.map((shard) => chip(shard, k, isReadable(shard))),
      );
    };
    return h(
      "tr",
      { key: segment.start },
      h(
        "th",
        { scope: "row", title: segment.id },
        `${size(segment.start)} – ${size(segment.start + segment.length)}`,
      ),
      places.map(cell),
      h("td.edge.margin", pips(segment.shards.filter(isReadable).length - k, parity)),
    );
  }

  const head = h(
    "thead",
    h("tr.zones-row", h("th", { scope: "row" }, "Zone"), zones.map(zoneHead), h("td.edge")),
    h(
      "tr",
      h("th", { scope: "col" }, "Segment"),
      places.map(placeHead),
      h("th.edge.margin", { scope: "col" }, "Can lose"),
    ),
  );
  return [h("div.table", h("table.shards", head, h("tbody", segments.map(row)))), legend()];
}

/** The known backends, then any other place that holds one of these shards. */
function placesOf(segments, backends) {
  const places = new Map(
    backends.filter(({ zone }) => zone).map((backend) => [backend.name, backend]),
  );
  const shards = segments.flatMap((segment) => segment.shards);
  for (const { backend: name, zone } of shards.toSorted((a, b) =>
    a.backend < b.backend ? -1 : 1,
  )) {
    if (!places.has(name)) places.set(name, name ? { name, zone } : GONE);
  }
  return [...places.values()];
}

function chip(shard, k, readable) {
  const position = shard.role === "data" ? shard.index + 1 : shard.index - k + 1;
  const state = readable || !READABLE.includes(shard.state) ? shard.state : "taken for dead";
  const label = `${shard.role} shard ${position}, ${state}`;
  return h(
    "span.shard",
    {
      class: readable ? `${shard.role} ${shard.state}` : "missing",
      role: "img",
      "aria-label": label,
      title: `${label}\n${shard.name}`,
    },
    `${shard.role[0].toUpperCase()}${position}`,
  );
}

function legend() {
  const entry = (classes, text) => h("span.row", h("span.shard", { class: classes }), text);
  return h(
    "small.legend",
    entry("data", "Data"),
    entry("parity", "Parity"),
    entry("data mended", "Mended"),
    entry("missing", "Damaged or out of reach"),
    h("span", "Press a backend or a zone to see what its loss would leave."),
  );
}
