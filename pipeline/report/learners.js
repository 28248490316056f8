// Draws the chosen learner from the numbers that learners.py puts in the page. Users' text is only ever set as text.
const FIRST_CHARTS = 6;
const MOST_DATES = 4;
const [BLUE, GREEN, RED, GREY] = ["#0072b2", "#009e73", "#d55e00", "#7d8896"];

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function card(title, note, ...children) {
  return element("div", "part wide", element("h3", "", title), element("p", "", note), ...children);
}

function table(headings, rows) {
  const cell = (content, n) => {
    const made = element("td", "", content);
    made.dataset.label = headings[n];
    return made;
  };
  const head = element("tr", "", ...headings.map((text) => element("th", "", text)));
  const body = rows.map((row) => element("tr", "", ...row.map(cell)));
  return element("div", "scroll", element("table", "list", head, ...body));
}

// Rows that an earlier release traced have no interval.
function range({ low, high }) {
  return low === null ? "" : `${low}\u2060–\u2060${high}%`;
}

function share(skill) {
  const { score, low, high, typical } = skill;
  const [fill, whisker, tick] = [element("i", ""), element("u", ""), element("b", "")];
  fill.style.width = `${score}%`;
  Object.assign(whisker.style, { left: `${low}%`, width: `${high - low}%` });
  whisker.hidden = low === null;
  tick.style.left = `${typical}%`;
  tick.title = `The course's median: ${typical}%`;
  const bar = element("span", "bar", fill, whisker, tick);
  return element("span", "share", element("span", "", `${score}%`), bar, element("small", "", range(skill)));
}

function date(day, year = "numeric") {
  const style = { day: "numeric", month: "short", year, timeZone: "UTC" };
  return new Date(day * 86400000).toLocaleDateString("en-GB", style);
}

// Answers are evenly spaced, since on a true time axis a session's answers would fall on one spot.
function dateTicks(points) {
  const gap = points.at(-1).number / MOST_DATES;
  const ticks = [];
  points.forEach((point, n) => {
    const isNewDay = point.day !== points[n - 1]?.day;
    if (isNewDay && (!ticks.length || point.number - ticks.at(-1).number >= gap)) ticks.push(point);
  });
  return { tickvals: ticks.map((point) => point.number), ticktext: ticks.map((point) => date(point.day, "2-digit")) };
}

function figure({ points, start, typical, score, low, high }, items) {
  const path = start === null ? points : [{ number: 0, score: start }, ...points];
  const marks = (right, y, symbol, color) => {
    const some = points.filter((point) => point.right === right);
    const text = some.map(({ item, day }) => items[item] + (day === null ? "" : `<br>${date(day)}`));
    const x = some.map((point) => point.number);
    return { x, y: x.map(() => y), text, mode: "markers", marker: { symbol, color, size: 8 }, hoverinfo: "text" };
  };
  const line = { mode: "lines", line: { color: BLUE, width: 2.5 }, hovertemplate: "%{y}%<extra></extra>" };
  const last = points.at(-1).number;
  const now = 1.12 * last;
  const counted = { title: { text: "answers on the skill" }, ...(last < 8 && { dtick: 1 }) };
  const interval = { visible: low !== null, array: [high - score], arrayminus: [score - low], color: BLUE };
  const dot = { mode: "markers", marker: { color: BLUE, size: 9 }, error_y: { type: "data", ...interval } };
  const median = { type: "line", xref: "paper", x0: 0, x1: 1, y0: typical, y1: typical };
  return {
    data: [
      { x: path.map((point) => point.number), y: path.map((point) => point.score), ...line },
      // Other skills' answers, and time, move the score after the skill's last answer.
      { x: [last, now], y: [points.at(-1).score, score], ...line, line: { ...line.line, dash: "dot" } },
      { x: [now], y: [score], ...dot, hovertemplate: `now %{y}% ${range({ low, high })}<extra></extra>` },
      marks(1, 108, "triangle-up", GREEN),
      marks(0, -8, "x-thin-open", RED),
    ],
    layout: {
      height: 200,
      showlegend: false,
      xaxis: { range: [0, 1.04 * now], tickangle: 0, ...(points[0].day === null ? counted : dateTicks(points)) },
      yaxis: { range: [-16, 116], tickvals: [0, 50, 100], ticktext: ["0%", "50%", "100%"], zeroline: false },
      shapes: [{ ...median, line: { color: GREY, width: 1, dash: "dash" } }],
    },
  };
}

function panel(data, learner) {
  const skills = learner.skills.map(([skill, score, low, high, answers, right, day, isWeakness, curve]) => {
    const [name, typical, start] = data.skills[skill];
    const points = curve.map(([number, score, right, day, item]) => ({ number, score, right, day, item }));
    const remark = isWeakness ? "own weakness" : answers < data.fewestAnswers ? "rough estimate" : "";
    return { name, typical, start, score, low, high, answers, day, points, remark, evidence: `${right} of ${answers}` };
  });
  if (!skills.length) return [card("Unknown so far", "This learner has no graded answer that has been traced.")];

  const isTimed = skills.some(({ day }) => day !== null);
  const title = ({ name, remark }) => element("span", "", name, " ", element("em", remark.split(" ")[0], remark));
  const rows = skills.map((skill) => [
    title(skill),
    share(skill),
    skill.evidence,
    ...(isTimed ? [skill.day === null ? "–" : date(skill.day)] : []),
  ]);
  const mean = (field) => Math.round(skills.reduce((sum, skill) => sum + skill[field], 0) / skills.length);
  const summary = card(
    `Expected score ${mean("score")}%, where the course's median is ${mean("typical")}%`,
    "On the skills that they have answered. Any own weaknesses come first, and then the lowest scores. " +
      "The thin line and the range are the score's 90% interval.",
    table(["skill", "expected score", "right", ...(isTimed ? ["last practised"] : [])], rows),
  );

  const chart = (skill) => {
    const plot = element("div", "chart");
    plot.dataset.figure = JSON.stringify(figure(skill, data.items));
    plot.role = "img";
    plot.ariaLabel = skill.name;
    const sampled = skill.points.length < skill.answers ? `; ${skill.points.length} are drawn` : "";
    const made = card(title(skill), `Now ${skill.score}%, with ${skill.evidence} right${sampled}.`, plot);
    made.classList.toggle("wide", skills.length === 1);
    return made;
  };
  const isRough = ({ answers }) => answers < data.fewestAnswers;
  const drawn = skills.filter(({ points }) => points.length).sort((one, other) => isRough(one) - isRough(other));
  const more = element("button", "wide", `Draw the other ${drawn.length - FIRST_CHARTS} skills`);
  more.hidden = drawn.length <= FIRST_CHARTS;
  more.addEventListener("click", () => {
    more.replaceWith(...drawn.slice(FIRST_CHARTS).map(chart));
    drawVisible();
  });

  const steps = learner.steps.map((step) => step.map((text) => data.texts[text]));
  const next = steps.length
    ? card("Next steps", "", table(["what", "why"], steps.map(([kind, item, why]) => [item ? `${kind}: ${item}` : kind, why])))
    : card("Next steps", "None: this learner has not answered lately, or recommendations are off.");
  return [summary, ...drawn.slice(0, FIRST_CHARTS).map(chart), more, next];
}

for (const part of document.querySelectorAll(".learners")) {
  const data = JSON.parse(part.querySelector("script").textContent);
  const [search, select, shown] = ["input", "select", ".parts"].map((one) => part.querySelector(one));
  const options = [...select.options];
  const byId = new Map(options.map((option) => [option.value, option]));

  function show(option) {
    option.selected = true;
    shown.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.purge(chart));
    shown.replaceChildren(...panel(data, data.learners[options.indexOf(option)]));
    drawVisible();
  }

  function narrow() {
    const wanted = search.value.trim().toLowerCase();
    const found = options.filter((option) => `${option.text}\n${option.value}`.toLowerCase().includes(wanted));
    const current = select.selectedOptions[0];
    select.replaceChildren(...found);
    if (found.length) show(found.includes(current) ? current : found[0]);
    else shown.replaceChildren(card("No such learner", "No name or id holds that text."));
  }

  select.addEventListener("change", () => show(select.selectedOptions[0]));
  search.addEventListener("input", narrow);
  for (const link of document.querySelectorAll("a[data-learner]")) {
    const option = byId.get(link.dataset.learner);
    if (!option) link.removeAttribute("href");
    else link.addEventListener("click", () => {
      search.value = "";
      select.replaceChildren(...options);
      show(option);
    });
  }
  show(select.selectedOptions[0]);
}
