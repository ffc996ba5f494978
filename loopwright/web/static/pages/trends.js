import { get } from "../api.js";
import { address, button, h, note, toolbar } from "../dom.js";
import { form, refusalLine, tagPicker } from "../forms.js";
import { loadPlotly } from "../plot.js";
import { LOOKS, Trend } from "../trend.js";

const canTrend = (tag) => tag.type !== "array";

/** The tags that the address names. One that an online change has removed is reported and left out. */
async function chosenTags(query, refusal) {
  if (!query.has("tag")) {
    const { items } = await get("tags", { limit: 4 });
    return items.filter(canTrend);
  }
  const find = (tag) => get("tags", { tag }).then(({ items }) => items, (error) => {
    refusal.textContent = error.message;
    return [];
  });
  const found = await Promise.all(query.getAll("tag").filter(Boolean).slice(0, LOOKS.length).map(find));
  return found.flat().filter(canTrend);
}

export default async function trends(main, query) {
  const refusal = refusalLine();
  const [tags] = await Promise.all([chosenTags(query, refusal), loadPlotly()]);
  const names = tags.map(({ name }) => name);
  const show = (chosen) => {
    location.hash = address("trends", (chosen.length ? chosen : [""]).map((name) => ["tag", name]));
  };
  const find = async (search) => (await get("tags", { search, limit: 30 })).items.filter(canTrend);
  const [input, options] = tagPicker(find, { placeholder: "Tag to add", "aria-label": "Tag to add" });
  async function add() {
    const [tag] = (await get("tags", { tag: input.value.trim() })).items;
    if (!canTrend(tag)) throw new Error(`${tag.name} is an array, and a trend shows one number for each tag.`);
    if (names.length >= LOOKS.length) throw new Error(`A trend shows at most ${LOOKS.length} tags: remove one first.`);
    show([...new Set([...names, tag.name])]);
  }
  const remove = (tag) => button("×", () => show(names.filter((name) => name !== tag.name)), { "aria-label": `Remove ${tag.name}`, class: "quiet" });
  const panelOf = (tag) => (tag.type === "number" && tag.unit ? `unit ${tag.unit}` : tag.type === "flag" ? "flags" : `tag ${tag.name}`);
  const lines = tags.map((tag) => ({ tag, panel: panelOf(tag) }));
  main.append(
    toolbar(form(refusal, add, input, options, h("button", {}, "Add")), button("Remove all", () => show([])), refusal),
    tags.length ? h("section", { class: "panel" }, new Trend(lines, remove).element) : note("Add a tag to see its trend."));
}
