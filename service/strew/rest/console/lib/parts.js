// The pieces that views are made of.

import { h, patch } from "./dom.js";
import { ago, date } from "./format.js";
import { icon } from "./icons.js";

export const brand = () =>
  h(
    "a.brand",
    { href: "/#/" },
    h("img", { src: "/console/icon.svg", alt: "", width: 28 }),
    "Strew",
  );

export function shell(sidebar, main) {
  const skip = h("button.skip", { onclick: () => main.focus() }, "Skip to the content");
  return h("div.shell", h("header.sidebar", skip, brand(), sidebar), main);
}

export const heading = (title, subtitle, ...actions) =>
  h("header.spread", h("div", h("h1", title), h("p.muted", subtitle)), h("div.row", actions));

export const card = (title, aside, ...body) =>
  h("section.card", { key: title }, h("header.spread", h("h2", title), aside), body);

export const badge = (tone, text) => h("span.badge", { class: tone }, text);

export const button = (symbol, text, onclick, attributes) =>
  h("button", { type: "button", key: text, onclick, ...attributes }, symbol && icon(symbol), text);

export const iconButton = (symbol, label, onclick) =>
  h("button.quiet", { type: "button", "aria-label": label, title: label, onclick }, icon(symbol));

/** `bdi` keeps a name's right-to-left marks from reordering the text around it. */
export const named = (symbol, text, href) =>
  h(href ? "a.name" : "span.name", { href }, icon(symbol), h("bdi", text));

/** Of Markdown, only `code` spans. */
export const inline = (text = "") =>
  text.split("`").map((part, index) => (index % 2 ? h("code", part) : part));

export const moment = (time) => h("time", { datetime: time, title: date(time) }, ago(time));

export const notice = (tone, text, ...actions) =>
  h("div.notice", { class: tone }, icon(tone === "info" ? "info" : "alert"), h("p", text), actions);

export const empty = (symbol, title, text, action) =>
  h("div.empty", icon(symbol), h("h2", title), h("p", text), action);

export const loading = () => h("div.loading", { role: "status" }, h("span.unseen", "Loading"));

export const failed = (error, retry) =>
  h(
    "div.card.bad",
    { role: "alert", key: "failed" },
    empty("alert", "This cannot be shown", error.message, button(null, "Try again", retry)),
  );

/** A share from 0 to 1, or null for work whose end is not known. */
export function meter(label, share, tone = "info") {
  const value = share === null ? null : Math.min(100, Math.round(share * 1000) / 10);
  return h("div.meter", {
    class: value === null ? `${tone} endless` : tone,
    role: "progressbar",
    "aria-label": label,
    "aria-valuenow": value,
    vars: { share: `${value ?? 0}%` },
  });
}

/** Each fact is `[term, value]`; one without a value is left out. */
export const facts = (...pairs) =>
  h(
    "dl.facts",
    pairs
      .filter(([, value]) => value)
      .map(([term, value]) => h("div", h("dt", term), h("dd", value))),
  );

/** A column is `[title, classes]`, and a row is `[key, ...cells]`. */
export function table(columns, rows) {
  const head = ([title, classes]) =>
    h("th", { scope: "col", class: classes }, title || h("span.unseen", "Actions"));
  const row = ([key, ...cells]) =>
    h(
      "tr",
      { key },
      cells.map((cell, index) => h("td", { class: columns[index][1] }, [cell])),
    );
  return h(
    "div.table",
    h("table", h("thead", h("tr", columns.map(head))), h("tbody", rows.map(row))),
  );
}

/**
 * A region that shows what `draw` resolves to, again every `seconds` and on `refresh()`, until
 * `signal` ends the view. After a failure, what it last knew is greyed and said to be stale.
 */
export function live(signal, draw, seconds) {
  const warning = h("div.stack", { role: "alert" });
  const content = h("div.stack", loading());
  let latest = 0;
  let timer;
  let drawn;

  function fail(error) {
    if (!drawn || !seconds) return patch(content, failed(error, refresh));
    patch(warning, notice("bad", `${error.message} This is how things stood at ${date(drawn)}.`));
    content.classList.add("stale");
  }

  async function refresh() {
    const turn = ++latest;
    clearTimeout(timer);
    const [result] = await Promise.allSettled([draw()]);
    if (turn !== latest || signal.aborted) return;
    if (result.status === "rejected") fail(result.reason);
    else {
      drawn = Date.now();
      patch(warning);
      patch(content, result.value);
      content.classList.remove("stale");
    }
    if (seconds) timer = setTimeout(refreshIfSeen, seconds * 1000);
  }

  const refreshIfSeen = () => document.hidden || refresh();

  signal.addEventListener("abort", () => clearTimeout(timer));
  if (seconds) document.addEventListener("visibilitychange", refreshIfSeen, { signal });
  queueMicrotask(refresh);
  return { element: h("div.stack", warning, content), refresh };
}
