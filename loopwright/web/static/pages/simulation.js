import { get, post } from "../api.js";
import { button, h, labelled, link, note, panel, select, textbox, toolbar } from "../dom.js";
import { duration } from "../format.js";
import { form, overrideList, refusalLine, settingsForm, tagPicker } from "../forms.js";
import { bind, state } from "../live.js";
import { number } from "../value.js";

const SPEEDS = [1, 2, 5, 10, 30, 100, 1000];
const AMOUNTS = { bad: null, stuck: null, offset: "Offset", drift: "Drift per second", noise: "Standard deviation" };

function pace(scan) {
  const refusal = refusalLine();
  const send = (order) => () => refusal.attempt(() => post("pace", order));
  let running = state.speed || 1;
  const pause = button("", () => send({ speed: state.speed ? 0 : running })());
  const steps = [...new Set([1, ...[1, 10, 60].map((seconds) => Math.max(1, Math.round(seconds / scan)))])]
    .map((scans) => button(scans === 1 ? "Step one scan" : `Step ${duration(scans * scan)}`, send({ scans })));
  const speeds = SPEEDS.map((speed) => button(`${speed} ×`, send({ speed })));
  bind(pause, [], () => {
    running = state.speed || running;
    pause.textContent = state.speed ? "Pause" : "Resume";
    for (const step of steps) step.disabled = state.speed !== 0;
    speeds.forEach((each, index) => each.setAttribute("aria-pressed", SPEEDS[index] === state.speed));
  });
  return panel("Time",
    h("p", {}, "Simulated time ", number({ name: "station.time" }, duration)),
    toolbar(pause, steps), toolbar("Speed", h("div", { class: "modes", role: "group", "aria-label": "Speed" }, speeds)), refusal);
}

function faults() {
  const refusal = refusalLine();
  const find = async (search) => (await get("tags", { search, limit: 50 })).items.filter((tag) => tag.forcible);
  const [tag, options] = tagPicker(find, {});
  const kind = select(Object.keys(AMOUNTS));
  const amount = textbox({ class: "entry" });
  const name = h("span");
  const sized = labelled(name, amount);
  const time = textbox({ placeholder: "until released" });
  bind(sized, [], () => {
    name.textContent = AMOUNTS[kind.value];
    amount.required = !(sized.hidden = !AMOUNTS[kind.value]);
  });
  const inject = () => post("fail", {
    tag: tag.value.trim(), fault: kind.value,
    ...(AMOUNTS[kind.value] && { amount: amount.value }), ...(time.value.trim() && { duration: time.value }),
  });
  return panel("Faults",
    form(refusal, inject, toolbar(labelled("Signal", tag), options, labelled("Fault", kind), sized, labelled("For", time), h("button", {}, "Inject"))),
    refusal, overrideList());
}

export default async function simulation(main, query, station) {
  if (station.kind === "field") throw new Error("This station runs real devices, so there is nothing to simulate.");
  const { items, total } = await get("disturbances");
  main.append(
    h("div", { class: "columns" }, pace(station.scan), faults()),
    panel("Plant disturbances",
      items.length ? settingsForm(items, (tag) => tag.name) : note("The strategy drives every input of this plant."),
      note(total > items.length && `These are the first ${items.length} of ${total}. `, "The plant's parameters can be changed under ", link("Tags", "tags"), ".")));
}
