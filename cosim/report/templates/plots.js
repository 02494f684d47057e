(async () => {
  const root = document.documentElement;
  const plots = [...document.querySelectorAll(".plot")];
  const axis = {
    gridcolor: "#e9ecf0", linecolor: "#aab2bd", zerolinecolor: "#c9cfd7", showline: true,
    automargin: true, exponentformat: "e", title: { standoff: 8 },
  };
  const template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#39424e" },
      margin: { l: 64, r: 16, t: 34, b: 44 },
      colorway: ["#1763b5", "#d9822b", "#6b7480"],
      hovermode: "closest",
      hoverlabel: { namelength: -1 },
      legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom" },
      xaxis: axis,
      yaxis: axis,
    },
  };
  // The buttons are listed, so that none that uploads a chart can appear.
  const config = {
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
  };

  function fit() {
    for (const plot of plots) {
      if (plot.layout && plot.clientWidth && plot.layout.width !== plot.clientWidth) {
        Plotly.relayout(plot, { width: plot.clientWidth });
      }
    }
  }

  // No script runs once the paper is laid out, so the page takes the paper's width beforehand.
  let closed = [];
  addEventListener("beforeprint", () => {
    closed = [...document.querySelectorAll("details:not([open])")];
    closed.forEach((details) => (details.open = true));
    root.classList.add("printing");
    fit();
  });
  addEventListener("afterprint", () => {
    closed.forEach((details) => (details.open = false));
    root.classList.remove("printing");
    fit();
  });
  addEventListener("resize", () => root.classList.contains("printing") || fit());

  for (const plot of plots) {
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    const size = { width: plot.clientWidth, height: plot.clientHeight };
    await Plotly.newPlot(plot, data, { template, ...layout, ...size }, config);
    await new Promise((resume) => setTimeout(resume));
  }
  root.dataset.drawn = plots.length;
})();
