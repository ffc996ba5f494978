// Live values and alarm marks. Whatever is abnormal has a word or a shape as well as a colour.

import { h, redraw, setText } from "./dom.js";
import { unit, valueText, words } from "./format.js";
import { bind, read, state } from "./live.js";

const FLAGS = {
  bad: "BAD", uncertain: "UNCERTAIN", forced: "FORCED", faulted: "FAULT", ramping: "RAMP",
  high: "▲ LIMIT", low: "▼ LIMIT", ignored: "IGNORED",
};
const PRIORITIES = { critical: 1, high: 2, medium: 3, low: 4 };
export const PRIORITY_ORDER = Object.keys(PRIORITIES);

export const flagsOf = ({ quality, marks }) => [quality, ...marks].filter((name) => name in FLAGS);

export const flag = (name, text = FLAGS[name]) => h("span", { class: `flag ${name}` }, text);

export function flags(tag) {
  const element = h("span", { class: "flags" });
  return bind(element, [tag], () => redraw(element, flagsOf(read(tag)), (names) => names.map((name) => flag(name))));
}

/** A value with its unit. `text` may word a number in another way, unit and all. */
export function number(tag, text) {
  const digits = h("span", { class: "digits" });
  const suffix = h("span", { class: "unit" });
  const element = h("span", { class: "value", "data-tag": tag.name }, digits, suffix);
  return bind(element, [tag], () => {
    const { value, quality } = read(tag);
    const isNumber = typeof value === "number";
    setText(digits, text && isNumber ? text(value) : valueText(tag, value));
    setText(suffix, isNumber && !text ? unit(tag) : "");
    element.classList.toggle("untrusted", quality === "bad");
  });
}

export const value = (tag, text) => h("span", { class: "reading" }, number(tag, text), flags(tag));

/** What decides a loop's output. Anything but automatic stands out. */
export function loopStatus(tag) {
  const element = h("span", { class: "status" });
  return bind(element, [tag], () => {
    const status = read(tag).value;
    setText(element, valueText(tag, status).toUpperCase());
    element.className = `status ${status ?? "auto"}`;
  });
}

export const isUnacknowledged = (alarm) => alarm.state.endsWith("unacknowledged");

export function alarmMark(alarm, text = words(alarm.kind).toUpperCase()) {
  const look = `alarm ${alarm.priority} ${alarm.state}`;
  const title = `${alarm.priority} priority, ${words(alarm.state)}`;
  const tail = { shelved: " (shelved)", returned_unacknowledged: " (returned)" }[alarm.state] ?? "";
  return h("span", { class: look, title }, h("b", {}, String(PRIORITIES[alarm.priority])), text && text + tail);
}

/** The standing alarms on some blocks. */
export function alarmMarks(blocks) {
  const element = h("a", { class: "alarms", href: "#/alarms" });
  return bind(element, [], () => {
    const mine = state.alarms.filter((alarm) => blocks.includes(alarm.source.split(".")[0]));
    redraw(element, mine, () => mine.map((alarm) => alarmMark(alarm)));
  });
}
