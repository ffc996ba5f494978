// The autotuner of a loop: start it, follow it, and accept what it proposes.

import { write } from "./api.js";
import { button, h, note, panel, row, table, toolbar } from "./dom.js";
import { refusalLine, settingsForm } from "./forms.js";
import { bind, read } from "./live.js";
import { number } from "./value.js";

export function autotune({ pins, autotuner }) {
  const tuner = autotuner.pins;
  const gains = ["kp", "ti", "td"].filter((pin) => pins[pin] && tuner[pin]);
  const refusal = refusalLine();
  const command = (label, values) => button(label, () => refusal.attempt(() => write(values())));
  const start = command("Start", () => ({ [tuner.start.name]: true }));
  const abort = command("Abort", () => ({ [tuner.abort.name]: true }));
  const accept = command("Accept", () => Object.fromEntries(gains.map((pin) => [pins[pin].name, read(tuner[pin]).value])));
  const proposal = table(["", "Now", "Proposed"], gains.map((pin) => row(h("b", {}, pin), number(pins[pin]), number({ ...tuner[pin], kind: "parameter" }))));
  const reason = h("span", {}, ". Reason: ", number(tuner.reason));
  bind(proposal, [tuner.state], () => {
    const now = read(tuner.state).value;
    proposal.hidden = accept.disabled = now !== "done";
    abort.disabled = now !== "running";
    start.disabled = now === "running";
    reason.hidden = now !== "aborted";
  });
  return panel(`Autotuner ${autotuner.name}`,
    note("A relay test moves the output up and down. The tuning changes only when you accept the proposal."),
    h("p", {}, "State: ", number(tuner.state), reason), proposal, toolbar(start, abort, accept), refusal,
    h("details", {}, h("summary", {}, "Settings of the test"), settingsForm(Object.values(tuner).filter(({ kind }) => kind === "parameter"))));
}
