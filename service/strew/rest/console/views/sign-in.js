import { signIn } from "../lib/api.js";
import { field, input, onSubmit } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { brand } from "../lib/parts.js";

export function signInView(enter, reason) {
  const failure = h("p.failure", { role: "alert" }, reason);
  const submit = h("button.primary", "Sign in");
  const secret = { type: "password", required: true, autocomplete: "current-password" };
  const form = h(
    "form.card",
    { method: "post" },
    h("h1", "Sign in"),
    field("Access key", input("id", { required: true, autocomplete: "username" })),
    field("Secret key", input("secret", secret)),
    failure,
    submit,
  );
  onSubmit(form, submit, failure, async (values) =>
    enter(await signIn(values.get("id").trim(), values.get("secret").trim())),
  );
  const hint = [
    "The root key is ",
    h("code", "STREW_ACCESS_KEY"),
    " and ",
    h("code", "STREW_SECRET_KEY"),
    ", or else in the file ",
    h("code", "root.key"),
    " in the data folder.",
  ];
  return h("main.sign-in", brand(), form, h("p", h("small", hint)));
}
