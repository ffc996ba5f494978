import { h, labelled, link, note } from "../dom.js";
import { faceplate } from "../faceplate.js";
import { poll } from "../live.js";
import { pager } from "../pager.js";
import { picture } from "../picture.js";

const FEW = 4; // loops, which need no search

export default async function overview(main, query, station) {
  if (station.picture) main.append(...[picture(station.picture)].flat());
  if (!station.loops) {
    main.append(note("No control loops run here. See the ", link("strategy", "strategy"), " and the ", link("tags", "tags"), "."));
    return;
  }
  // A loop keeps its faceplate when the list changes around it, and with it whatever is being typed there.
  let plates = new Map();
  function draw(loops) {
    plates = new Map(loops.map((loop) => [loop.name, plates.get(loop.name)?.isConnected ? plates.get(loop.name) : faceplate(loop)]));
    return h("div", { class: "faceplates" }, [...plates.values()]);
  }
  const loops = pager({ page: "overview", resource: "loops", size: 24, filters: Object.fromEntries(query), draw });
  const abnormal = h("input", {
    type: "checkbox", checked: query.get("abnormal") === "true", onchange: () => loops.filter({ abnormal: abnormal.checked }),
  });
  main.classList.toggle("narrow-list", Boolean(station.picture?.items) && station.loops <= 2);
  main.append(h("div", { class: "stack" }, (station.loops > FEW || query.size > 0) && loops.tools(labelled(abnormal, "Abnormal only")), loops.list));
  await loops.load();
  poll(loops.list, 2, async () => abnormal.checked && !loops.list.contains(document.activeElement) && loops.load());
}
