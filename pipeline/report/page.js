const axis = { automargin: true, gridcolor: "#e8ecf1", zerolinecolor: "#b9c2ce", title: { standoff: 8 } };
const template = {
  layout: {
    height: 320,
    margin: { l: 10, r: 10, t: 10, b: 10 },
    font: { family: "system-ui, sans-serif", size: 13, color: "#1c2430" },
    hovermode: "closest",
    hoverlabel: { align: "left" },
    // Dragging must scroll the page on a phone.
    dragmode: false,
    xaxis: axis,
    yaxis: axis,
  },
};

// A hidden chart has no width, so each is drawn when it is first shown.
function drawVisible() {
  for (const chart of document.querySelectorAll(".chart:not(.js-plotly-plot)")) {
    if (chart.offsetParent) {
      const { data, layout } = JSON.parse(chart.dataset.figure);
      chart.style.height = `${layout.height ?? template.layout.height}px`;
      Plotly.newPlot(chart, data, { ...layout, template }, { displayModeBar: false, responsive: true });
    }
  }
}

for (const picker of document.querySelectorAll(".picker")) {
  const select = picker.querySelector("select");
  select.selectedIndex = 0;
  select.addEventListener("change", () => {
    picker.querySelectorAll(":scope > .option").forEach((option, n) => (option.hidden = n !== select.selectedIndex));
    drawVisible();
  });
}

// Blank cells come last, whichever way a column is sorted.
const natural = new Intl.Collator(undefined, { numeric: true }).compare;
for (const table of document.querySelectorAll(".sortable")) {
  const [head, ...rows] = table.rows;
  for (const heading of head.cells) {
    const cell = (row) => row.cells[heading.cellIndex];
    const number = (row) => cell(row).querySelector("data")?.value;
    const isBlank = (row) => cell(row).textContent.trim() === "–";
    const compare = (a, b) => number(a) - number(b) || natural(cell(a).textContent, cell(b).textContent);
    heading.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.cells) other.ariaSort = null;
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
      head.after(...rows.sort((a, b) => isBlank(a) - isBlank(b) || sign * compare(a, b)));
    });
  }
}
drawVisible();
