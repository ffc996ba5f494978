// What a predictive controller expects of its measurement, and the moves that it plans.

import { h, panel } from "./dom.js";
import { unit } from "./format.js";
import { bind, read } from "./live.js";
import { AXIS, draw, plain, rangeFor } from "./plot.js";
import { LOOKS } from "./trend.js";
import { flags } from "./value.js";

export function prediction({ pins, period }) {
  const { predicted_pv: predicted, planned_out: planned, working_sp: sp, pv, out } = pins;
  const plot = h("div", { class: "plot short", role: "img", "aria-label": "Predicted measurement and planned moves" });
  const [seconds, timeUnit] = period >= 20 ? [60, "min"] : [1, "s"];
  const times = (values, first) => values.map((_, step) => ((step + first) * period) / seconds);
  const axis = (tag, label, values, domain) =>
    ({ ...AXIS, domain, fixedrange: true, range: rangeFor(values, tag.range), title: { text: plain(`${label} ${unit(tag)}`) } });
  let [shown, due] = ["", 0];
  bind(plot, [predicted, planned, sp], () => {
    const [ahead, moves, aim] = [predicted, planned, sp].map((tag) => read(tag).value);
    const key = JSON.stringify([ahead, moves, aim]);
    if (!ahead || !moves || !plot.isConnected || key === shown || performance.now() < due) return;
    [shown, due] = [key, performance.now() + 1000];
    const horizon = (Math.max(ahead.length, moves.length) * period) / seconds;
    draw(plot, [
      { name: "Predicted PV", x: times(ahead, 1), y: ahead, mode: "lines+markers", line: LOOKS[0], marker: { size: 4 } },
      { name: "SP", x: [0, horizon], y: [aim, aim], mode: "lines", line: { ...LOOKS[1], width: 1.5 } },
      { name: "Planned output", x: [...times(moves, 0), horizon], y: [...moves, moves.at(-1)], yaxis: "y2", mode: "lines", line: { ...LOOKS[2], shape: "hv" } },
    ], {
      showlegend: true, legend: { orientation: "h", y: 1, yanchor: "bottom" },
      xaxis: { ...AXIS, anchor: "y2", fixedrange: true, range: [0, horizon], title: { text: `${timeUnit} ahead` } },
      yaxis: axis(pv, "PV", [...ahead, aim], [0.46, 1]),
      yaxis2: axis(out, "OUT", moves, [0, 0.4]),
    });
  });
  return panel("Prediction and planned moves", flags(predicted), plot);
}
