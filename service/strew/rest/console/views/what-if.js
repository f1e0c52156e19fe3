// What would be left if some backends or zones died now.

import { api, withQuery } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { count, number, sum } from "../lib/format.js";
import { badge, button, card, heading, live } from "../lib/parts.js";
import * as safety from "./safety.js";

const HEADLINES = {
  safe: "Nothing would be lost",
  degraded: "Nothing would be lost",
  "at risk": "Nothing would be lost, with nothing to spare",
  unreadable: "Data would be lost",
};
const TONES = { safe: "good", degraded: "good", "at risk": "warn", unreadable: "bad" };

export function whatIfView({ query, signal }) {
  let chosen = query.getAll("without");
  const region = live(signal, draw, safety.STATUS_SECONDS);

  function toggle(backends) {
    const names = backends.map((backend) => backend.name);
    const others = chosen.filter((name) => !names.includes(name));
    choose(names.every((name) => chosen.includes(name)) ? others : [...others, ...names]);
  }

  function choose(names) {
    chosen = names;
    history.replaceState(null, "", withQuery("#/what-if", { without: chosen }));
    region.refresh();
  }

  async function draw() {
    const status = await api.get(withQuery("/v1/status", { without: chosen }));
    const isDead = (backend) => status.without.includes(backend.name);
    const pressing = (backends) => ({
      "aria-pressed": String(backends.every(isDead)),
      onclick: () => toggle(backends),
    });
    const zone = (name, members) =>
      h("button.small", pressing(members), h("span.unseen", "Zone "), name);
    const tile = (backend) =>
      h(
        "button.tile",
        { key: backend.name, ...pressing([backend]) },
        safety.backendName(backend),
        isDead(backend) ? badge("bad", "Dies") : safety.stateBadge(backend),
      );
    const clear = button(null, "Clear", () => choose([]), { class: "small" });
    return [
      card("Choose what dies", clear, safety.zoneMap(status.backends, zone, tile)),
      status.without.length
        ? safety.verdictBanner(status, HEADLINES[status.verdict], TONES[status.verdict])
        : safety.verdictBanner(status, "As things stand", "info"),
      status.buckets.length > 0 && card("By bucket", null, buckets(status)),
    ];
  }

  const subtitle = "Worked out from where the shards really lie. Nothing is changed.";
  return [heading("What if this one dies?", subtitle), region.element];
}

const buckets = (status) =>
  safety.bucketSafety(
    status.buckets,
    ["Unreadable", null, unreadable],
    ["New writes", "wide", writes],
  );

function unreadable(bucket) {
  const all = sum(bucket.margins.map((margin) => margin.segments));
  const lost = bucket.unreadable_segments;
  return lost ? h("strong", `${number(lost)} of ${count(all, "segment")}`) : "Nothing";
}

function writes({ writes_as: shape, scheme }) {
  if (!shape) return badge("bad", "Refused");
  return shape === scheme ? shape : `${shape}, narrower`;
}
