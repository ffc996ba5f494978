// Plotly, fetched from the station when a page first needs it, and the look that all plots share.

import { h } from "./dom.js";

let loading = null;

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("The station does not answer."));
    };
    document.head.append(h("script", { src: "/plotly.min.js", onload: resolve, onerror }));
  });
  return loading;
}

/** Plotly reads some HTML in its labels. */
export const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export const AXIS = { gridcolor: "#dcdee0", linecolor: "#8d9298", showline: true, zeroline: false, automargin: true };

const drawn = new Set();

export function draw(element, traces, layout) {
  for (const old of drawn) if (!old.isConnected && drawn.delete(old)) Plotly.purge(old);
  drawn.add(element);
  const look = {
    paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "#f6f6f6", showlegend: false,
    font: { family: getComputedStyle(element).fontFamily, size: 12, color: "#30353a" },
    margin: { l: 62, r: 14, t: 16, b: 36 },
  };
  return Plotly.react(element, traces, { ...look, ...layout },
    { displayModeBar: false, responsive: true, doubleClick: false, showTips: false });
}

/** An axis range that holds the values, and is not so tight that rounding noise fills it. */
export function rangeFor(values, span) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (value !== null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return span ?? [0, 1];
  const least = span ? 0.02 * (span[1] - span[0]) : 0.002 * Math.abs(high) || 1;
  const half = Math.max(0.56 * (high - low), least / 2);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}
