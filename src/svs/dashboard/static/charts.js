// Draws each `[data-chart]` with Plotly, which is large and so is fetched only by a page that has a chart.
"use strict";
{
  const source = document.currentScript.dataset.plotly;
  const dark = matchMedia("(prefers-color-scheme: dark)");
  const drawn = new WeakMap();
  const SHAPES = { steps: "hv", level: "hv" };
  let plotly;

  const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  // Plotly knows no time zones: it is given the clock's reading here.
  const local = (time) => new Date(new Date(time) - new Date(time).getTimezoneOffset() * 60_000).toISOString();

  function trace({ name, style, x, y, text, colour: tone }, scale) {
    const dots = style === "steps" || style === "paths" || (style === "line" && x.length < 30);
    return {
      name, y, text,
      x: scale === "date" ? x.map(local) : x,
      mode: style === "dots" ? "markers" : dots ? "lines+markers" : "lines",
      hoverinfo: style === "level" ? "skip" : "text",
      cliponaxis: false,
      marker: { color: colour(tone), size: x.length > 100 ? 4 : 7 },
      line: { color: colour(tone), width: 2, shape: SHAPES[style] ?? "linear" },
    };
  }

  function layout({ x, y, scale, series }) {
    const axis = (text) => ({
      title: { text, standoff: 8, font: { size: 12 } },
      gridcolor: colour("rule"), linecolor: colour("rule"), zeroline: false, automargin: true, fixedrange: true, nticks: 6,
    });
    const xs = series.flatMap((one) => one.x);
    const few = scale === "whole" && Math.max(...xs) - Math.min(...xs) < 6;
    const alone = scale === "date" && xs.length === 1;
    return {
      xaxis: {
        ...axis(x), showgrid: false, showline: true, dtick: few ? 1 : undefined,
        ...(scale === "log" && { type: "log", minorloglabels: "complete" }),
        ...(alone && { tickvals: xs.map(local), tickformat: "%e %b, %H:%M" }),
      },
      yaxis: { ...axis(y), ticklabelstandoff: 6 },
      margin: { t: 8, r: 10, b: 8, l: 8 },
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("quiet") },
      paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
      showlegend: series.length > 1,
      legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" },
      hoverlabel: { bgcolor: colour("card"), bordercolor: colour("edge"), font: { color: colour("ink") } },
    };
  }

  async function draw() {
    if (!document.querySelector("[data-chart]")) return;
    plotly ??= new Promise((onload) => document.head.append(Object.assign(document.createElement("script"), { src: source, onload })));
    await plotly;
    for (const plot of document.querySelectorAll("[data-chart]")) {
      const state = [dark.matches, plot.clientWidth, plot.dataset.chart].join();
      if (drawn.get(plot) === state) continue;
      drawn.set(plot, state);
      const chart = JSON.parse(plot.dataset.chart);
      const size = { width: plot.clientWidth, height: plot.clientHeight };
      Plotly.react(plot, chart.series.map((one) => trace(one, chart.scale)), { ...layout(chart), ...size }, { displayModeBar: false, showTips: false });
    }
  }

  document.addEventListener("updated", draw);
  window.addEventListener("resize", draw);
  dark.addEventListener("change", draw);
  draw();
}
