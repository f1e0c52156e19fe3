// The API reference, drawn from /openapi.json.

import { fill, h } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";
import { failed, heading, inline, loading, shell, table } from "../lib/parts.js";
import { fieldTable, prose, typeCard, typeOf } from "./schemas.js";

const METHOD_TONES = {
  get: "info",
  head: "info",
  post: "good",
  put: "warn",
  patch: "warn",
  delete: "bad",
};

const method = (operation) =>
  h("code.method", { class: METHOD_TONES[operation.method] }, operation.method.toUpperCase());

const bodyType = ({ content = {} }) =>
  Object.entries(content).map(([media, { schema }]) =>
    h("div", media.endsWith("json") ? typeOf(schema) : h("code", media)),
  );

function example(operation) {
  const words = ["curl"];
  const [media] = Object.keys(operation.requestBody?.content ?? {});
  if (operation.security?.length) words.push('-u "$STREW_ACCESS_KEY:$STREW_SECRET_KEY"');
  if (operation.method === "head") words.push("-I");
  else if (operation.method !== "get") words.push(`-X ${operation.method.toUpperCase()}`);
  if (media) words.push(media.endsWith("json") ? "--json @body.json" : "-T FILE");
  const path = operation.path.replace(/\{(\w+)\}/g, (_, name) => name.toUpperCase());
  return h("pre", [...words, location.origin + path].join(" "));
}

function operationCard(operation) {
  const answers = Object.entries(operation.responses).map(([status, answer]) => [
    status,
    h("code", status),
    bodyType(answer),
    inline(answer.description),
  ]);
  return h(
    "article.card",
    { id: operation.operationId },
    h(
      "header.spread",
      h("h3.row", method(operation), h("code", operation.path)),
      operation.summary,
    ),
    prose(operation.description),
    example(operation),
    fieldTable("Parameter", operation.parameters ?? []),
    operation.requestBody && h("div.row", h("strong", "Body"), bodyType(operation.requestBody)),
    table([["Answer"], ["Body"], ["Meaning"]], answers),
  );
}

function sectionsOf(api) {
  const operations = Object.entries(api.paths).flatMap(([path, methods]) =>
    Object.entries(methods).map(([name, operation]) => ({
      security: api.security,
      ...operation,
      path,
      method: name,
    })),
  );
  const byTag = Map.groupBy(operations, (operation) => operation.tags?.[0] ?? "other");
  const sections = [...byTag].map(([tag, members]) => ({
    name: tag,
    description: api.tags?.find(({ name }) => name === tag)?.description,
    cards: members.map(operationCard),
  }));
  const types = { ...api.components.schemas, ...typesInAnswers(operations) };
  return [...sections, { name: "types", cards: Object.entries(types).map(typeCard) }];
}

function typesInAnswers(operations) {
  const schemas = operations
    .flatMap((operation) => Object.values(operation.responses))
    .flatMap((answer) => Object.values(answer.content ?? {}))
    .map(({ schema }) => schema)
    .filter((schema) => schema?.properties);
  return Object.fromEntries(schemas.map((schema) => [schema.title, schema]));
}

async function start() {
  const nav = h("nav", { "aria-label": "Sections" });
  const main = h("main", { tabindex: -1 }, loading());
  fill(document.getElementById("app"), shell(nav, main));
  try {
    const answer = await fetch("/openapi.json");
    if (!answer.ok) throw new Error(`The server answered ${answer.status}.`);
    draw(await answer.json(), nav, main);
  } catch (error) {
    fill(main, failed(error, start));
  }
}

function draw(api, nav, main) {
  const sections = sectionsOf(api);
  fill(
    nav,
    sections.map(({ name }) => h("a", { href: `#section-${name}` }, capitalized(name))),
  );
  fill(
    main,
    heading(
      "API reference",
      `${api.info.title} ${api.info.version}`,
      h("a.button", { href: "/openapi.json" }, "openapi.json"),
      h("a.button", { href: "/" }, "Console"),
    ),
    prose(api.info.description),
    sections.map(({ name, description, cards }) =>
      h(
        "section.stack",
        { id: `section-${name}` },
        h("h2", capitalized(name)),
        prose(description),
        cards,
      ),
    ),
  );
  document.getElementById(location.hash.slice(1))?.scrollIntoView();
}

start();
