// Describes the JSON Schemas and the prose of an OpenAPI document.

import { h } from "../lib/dom.js";
import { inline, table } from "../lib/parts.js";

const LIMITS = {
  minimum: "at least",
  exclusiveMinimum: "above",
  maximum: "at most",
  minLength: "shortest",
  maxLength: "longest",
  pattern: "matching",
  default: "default",
};

const joined = (items, separator) => items.flatMap((item, i) => (i ? [separator, item] : [item]));

export const prose = (text) => text?.split(/\n\s*\n/).map((paragraph) => h("p", inline(paragraph)));

export function typeOf(schema = {}) {
  if (schema.$ref) {
    const name = schema.$ref.split("/").pop();
    return h("a", { href: `#type-${name}` }, name);
  }
  const choices = schema.anyOf ?? schema.oneOf;
  if (choices) return joined(choices.map(typeOf), " or ");
  const values = "const" in schema ? [schema.const] : schema.enum;
  if (values)
    return joined(
      values.map((value) => h("code", JSON.stringify(value))),
      ", ",
    );
  if (schema.type === "object" && schema.properties) return typeOf({ $ref: schema.title });
  if (schema.type === "array") return ["list of ", typeOf(schema.items)];
  if (schema.additionalProperties instanceof Object) {
    return ["map to ", typeOf(schema.additionalProperties)];
  }
  return schema.format ?? schema.type ?? "any";
}

/** Each field has a name and a schema, and perhaps `required`, `in` and a description. */
export function fieldTable(title, fields) {
  const row = (field) => [
    field.name,
    [
      h("code", field.name),
      " ",
      h("small", [field.in, field.required && "required"].filter(Boolean).join(", ")),
    ],
    typeOf(field.schema),
    [
      inline(field.description ?? field.schema.description),
      " ",
      h("small", limitsOf(field.schema)),
    ],
  ];
  return fields.length > 0 && table([[title], ["Type"], ["Meaning"]], fields.map(row));
}

export function typeCard([name, schema]) {
  const fields = Object.entries(schema.properties ?? {}).map(([field, inner]) => ({
    name: field,
    schema: inner,
    required: schema.required?.includes(field),
  }));
  return h(
    "article.card",
    { id: `type-${name}` },
    h("h3", name),
    prose(schema.description),
    fieldTable("Field", fields) || h("p", typeOf(schema)),
  );
}

function limitsOf(schema) {
  const merged = Object.assign({}, ...(schema.anyOf ?? []), schema);
  return Object.entries(LIMITS)
    .filter(([name]) => (merged[name] ?? "") !== "")
    .map(([name, words]) => `${words} ${JSON.stringify(merged[name])}`)
    .join(", ");
}
