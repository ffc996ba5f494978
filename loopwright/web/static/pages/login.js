import { post } from "../api.js";
import { h, labelled, note, panel, textbox } from "../dom.js";

export default async function login(main) {
  const user = textbox({ autocomplete: "username", required: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  const refusal = h("p", { class: "refusal", role: "alert" });
  async function onsubmit(event) {
    event.preventDefault();
    try {
      await post("login", { user: user.value.trim(), password: password.value });
      if (location.hash.startsWith("#/login")) history.replaceState(null, "", "#/overview");
      location.reload();
    } catch (error) {
      refusal.textContent = error.message;
      password.select();
    }
  }
  main.append(panel("Log in",
    h("form", { onsubmit }, labelled("User", user), labelled("Password", password), refusal, h("button", {}, "Log in")),
    note("Users are added on the station's own machine, with `loopwright user`.")));
  user.focus();
}
