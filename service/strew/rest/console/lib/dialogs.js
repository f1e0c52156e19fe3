// Modal forms and passing messages.

import { fill, h } from "./dom.js";

const TOAST_MILLISECONDS = 6000;
let nextId = 0;

/**
 * Opens a form. `submit` gets its FormData; if that throws, the form stays and says why.
 * Resolves to true once it was submitted, and to false if it was dismissed.
 */
export function ask({ title, body, action, danger, submit, cancel = "Cancel" }) {
  const id = `dialog-${nextId++}`;
  const failure = h("p.failure", { role: "alert" });
  const confirm = h("button", { class: danger ? "danger" : "primary" }, action);
  const dismiss = { type: "button", autofocus: danger, onclick: () => dialog.close() };
  const form = h(
    "form",
    h("h2", { id }, title),
    body,
    failure,
    h("footer", cancel && h("button", dismiss, cancel), confirm),
  );
  const dialog = h("dialog", { "aria-labelledby": id }, form);
  onSubmit(form, confirm, failure, async (values) => {
    await submit?.(values);
    dialog.close("submitted");
  });
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "submitted");
    };
  });
}

/** Runs `submit` once at a time, and writes what it throws into `failure`. */
export function onSubmit(form, button, failure, submit) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (button.ariaDisabled) return;
    button.ariaDisabled = "true";
    fill(failure);
    try {
      await submit(new FormData(form));
    } catch (error) {
      fill(failure, error.message);
    } finally {
      button.ariaDisabled = null;
    }
  };
}

export function toast(message, tone = "good") {
  const element = h("p.toast", { class: tone }, message);
  document.getElementById("toasts").append(element);
  setTimeout(() => element.remove(), TOAST_MILLISECONDS * (tone === "bad" ? 2 : 1));
}

/** Wraps a click handler so that a failure is shown. */
export const reporting = (action) => async () => {
  try {
    await action();
  } catch (error) {
    toast(error.message, "bad");
  }
};

export function field(label, control, hint) {
  control.id = `field-${nextId++}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return h(
    "div.field",
    { class: control.type === "checkbox" && "check" },
    h("label", { for: control.id }, label),
    control,
    hint && h("small", { id: `${control.id}-hint` }, hint),
  );
}

export const input = (name, attributes) =>
  h("input", {
    name,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
    ...attributes,
  });

export const checkbox = (name, checked) => h("input", { name, type: "checkbox", checked });

/** Each option is a value, or `[value, label]`. */
export function select(name, options, chosen) {
  const pairs = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  return h(
    "select",
    { name },
    pairs.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );
}
