import { get, write } from "../api.js";
import { button, h, labelled, link, note, panel, redraw, row, select, table, toolbar } from "../dom.js";
import { duration, short, stamp, words } from "../format.js";
import { refusalLine } from "../forms.js";
import { bind, poll, state } from "../live.js";
import { alarmMark, isUnacknowledged, number, value } from "../value.js";

const MOST_SHOWN = 100;
const SHELVES = { "15 min": 900, "1 h": 3600, "4 h": 14_400, "8 h": 28_800 };
const STATES = { returned_unacknowledged: "returned, unacknowledged" };

const priority = (alarm) => [alarmMark(alarm, ""), " ", alarm.priority];
const source = (alarm) => link(alarm.source, "trends", { tag: alarm.watches.name });
const limit = ({ kind, name }) => !["bad", "on", "off"].includes(kind) && number({ name: `${name}.limit` }, short);
const stateOf = (alarm) => STATES[alarm.state] ?? alarm.state;
const more = (items) => items.length > MOST_SHOWN && note(`The first ${MOST_SHOWN} of ${items.length} are shown.`);

function log() {
  const list = h("div");
  poll(list, 2, async () => {
    const { items } = await get("alarm-log", { limit: MOST_SHOWN });
    const line = (alarm) => row(stamp(alarm.time), alarm.priority, source(alarm), words(alarm.kind), alarm.message, stateOf(alarm));
    redraw(list, items, () => (items.length ? table(["Time", "Priority", "Tag", "Alarm", "Message", "Became"], items.map(line)) : note("No events.")));
  });
  return panel("Events", list);
}

export default async function alarms(main, query, station) {
  const { configured } = await get("alarms");
  const refusal = refusalLine();
  const shelf = select(Object.keys(SHELVES));
  // The rows move after a command, so the second half of a double click would land on another alarm.
  const command = (label, alarm, pin, amount, disabled = false) =>
    button(label, (click) => click.detail < 2 && refusal.attempt(() => write({ [`${alarm.name}.${pin}`]: amount() })),
      { "aria-label": `${label} ${alarm.name}`, disabled });
  const standing = () => state.alarms.filter((alarm) => alarm.state !== "shelved");
  // Only those on the screen: nobody acknowledges an alarm that they could not have seen.
  const waiting = () => standing().slice(0, MOST_SHOWN).filter(isUnacknowledged);
  const all = button("Acknowledge all shown", () =>
    refusal.attempt(() => write(Object.fromEntries(waiting().map(({ name }) => [`${name}.acknowledge`, true])))));

  const standingRow = (alarm) => row(
    priority(alarm), stamp(alarm.time), source(alarm), words(alarm.kind), alarm.message, value(alarm.watches), limit(alarm),
    isUnacknowledged(alarm) ? h("b", {}, stateOf(alarm)) : stateOf(alarm),
    toolbar(command("Acknowledge", alarm, "acknowledge", () => true, !isUnacknowledged(alarm)), command("Shelve", alarm, "shelve", () => SHELVES[shelf.value])));
  const shelvedRow = (alarm) => row(
    priority(alarm), source(alarm), words(alarm.kind), alarm.message, value(alarm.watches),
    number({ name: `${alarm.name}.shelved_for` }, (left) => duration(Math.ceil(left))), command("Unshelve", alarm, "shelve", () => -1));

  const [active, shelved] = [h("div"), h("div")];
  bind(active, [], () => {
    all.disabled = !waiting().length;
    redraw(active, standing(), (items) => (items.length
      ? [table(["Priority", "Since", "Tag", "Alarm", "Message", "Value", "Limit", "State", ""], items.slice(0, MOST_SHOWN).map(standingRow)), more(items)]
      : note(`None of the ${configured} alarms is standing.`)));
    redraw(shelved, state.alarms.filter((alarm) => alarm.state === "shelved"), (items) => (items.length
      ? [table(["Priority", "Tag", "Alarm", "Message", "Value", "Time left", ""], items.slice(0, MOST_SHOWN).map(shelvedRow)), more(items)]
      : note("None.")));
  });
  main.append(panel("Standing alarms", toolbar(all, labelled("Shelve for", shelf), refusal), active), panel("Shelved", shelved));
  if (station.history) main.append(log());
}
