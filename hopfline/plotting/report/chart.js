// Plotly's own hover finds only vertices and misses holes in regions, so the search under the pointer is done here.
"use strict";
const chart = JSON.parse(document.getElementById("chart-data").textContent);
const plot = document.getElementById("chart");
const tooltip = document.getElementById("tooltip");
const MAX_DISTANCE = 7; // pixels
// Positions below are in the units of plotly's ranges, which on a logarithmic axis are powers of ten.
const logarithmic = [chart.axes.xaxis, chart.axes.yaxis].map((axis) => axis.type === "log");
const toScaled = (...position) => position.map((value, axis) => (logarithmic[axis] ? Math.log10(value) : value));
const fromScaled = (...position) => position.map((value, axis) => (logarithmic[axis] ? 10 ** value : value));

function ringContains(ring, x, y) {
  let inside = false;
  for (let i = 1; i < ring.length; i++) {
    const [[x0, y0], [x1, y1]] = [toScaled(...ring[i - 1]), toScaled(...ring[i])];
    if (y0 > y !== y1 > y && x < x0 + ((y - y0) / (y1 - y0)) * (x1 - x0)) inside = !inside;
  }
  return inside;
}

// The closest marker or curve segment within MAX_DISTANCE, in the visible traces. Markers win over curves.
function findClosest(x, y, xScale, yScale) {
  let best = null;
  for (const trace of plot.data) {
    if (!trace.customdata || trace.visible === "legendonly") continue;
    const step = trace.mode === "lines" ? 1 : 0;
    for (let i = 0, j = step; j < trace.x.length; i++, j++) {
      if (trace.x[i] === null || trace.x[j] === null) continue;
      const [[x0, y0], [x1, y1]] = [toScaled(trace.x[i], trace.y[i]), toScaled(trace.x[j], trace.y[j])];
      const [px, py] = [(x - x0) * xScale, (y - y0) * yScale];
      const [dx, dy] = [(x1 - x0) * xScale, (y1 - y0) * yScale];
      const along = Math.min(1, Math.max(0, (px * dx + py * dy) / (dx * dx + dy * dy) || 0));
      const distance = Math.hypot(px - along * dx, py - along * dy);
      const rank = distance + step * MAX_DISTANCE;
      // Of curves that lie on each other, the one drawn last is the one that is seen.
      const wins = !best || rank < best.rank + (trace === best.trace ? 0 : 0.5);
      if (distance < MAX_DISTANCE && wins) best = { rank, trace, vertex: along < 0.5 ? i : j };
    }
  }
  return best;
}

function getTooltipLines(x, y, xScale, yScale) {
  const formatPosition = (a, b) => `${chart.names[0]} = ${+a.toPrecision(6)}, ${chart.names[1]} = ${+b.toPrecision(6)}`;
  const hit = findClosest(x, y, xScale, yScale);
  if (!hit) {
    const region = chart.regions.find(({ rings }) => rings.filter((ring) => ringContains(ring, x, y)).length % 2);
    return [region ? region.tooltip : "Between curves", `at ${formatPosition(...fromScaled(x, y))}`];
  }
  const [row, omega, cubic] = hit.trace.customdata[hit.vertex];
  const lines = [chart.tooltips[row]];
  if (hit.trace.mode !== "lines") return lines;
  lines.push(`nearest computed vertex: ${formatPosition(hit.trace.x[hit.vertex], hit.trace.y[hit.vertex])}`);
  if (omega) lines.push(`ω = ${+omega.toPrecision(6)}, period ${+((2 * Math.PI) / omega).toPrecision(6)}`);
  if (typeof cubic === "number") lines.push(`real part of the cubic coefficient: ${+cubic.toPrecision(4)}`);
  return lines;
}

function showTooltip(event) {
  const frame = plot.querySelector(".nsewdrag").getBoundingClientRect();
  const xFraction = (event.clientX - frame.left) / frame.width;
  const yFraction = (frame.bottom - event.clientY) / frame.height;
  tooltip.hidden = Math.min(xFraction, yFraction) < 0 || Math.max(xFraction, yFraction) > 1 || event.buttons > 0;
  if (tooltip.hidden) return;
  const [[left, right], [bottom, top]] = [plot.layout.xaxis.range, plot.layout.yaxis.range];
  const [x, y] = [left + xFraction * (right - left), bottom + yFraction * (top - bottom)];
  tooltip.textContent = getTooltipLines(x, y, frame.width / (right - left), frame.height / (top - bottom)).join("\n");
  tooltip.style.left = `${Math.max(0, Math.min(event.clientX + 16, innerWidth - tooltip.offsetWidth - 20))}px`;
  tooltip.style.top = `${Math.min(event.clientY + 16, innerHeight - tooltip.offsetHeight)}px`;
}

plot.hidden = false;
const frameStyle = { showgrid: false, zeroline: false, showline: true, mirror: true, ticks: "outside" };
for (const axis of Object.values(chart.axes)) Object.assign(axis, frameStyle, { exponentformat: "power" });
const margin = { l: 70, r: 10, t: 30, b: 60 };
const layout = { ...chart.axes, margin, legend: { tracegroupgap: 0 }, showlegend: true, hovermode: false };
Plotly.newPlot(plot, chart.traces, layout, {
  responsive: true,
  displaylogo: false,
  displayModeBar: true,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d"]],
}).then(() => {
  plot.addEventListener("mousemove", showTooltip);
  plot.addEventListener("mouseleave", () => (tooltip.hidden = true));
});
