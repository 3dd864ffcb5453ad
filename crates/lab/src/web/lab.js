// The lab's page: each policy's heap at the moment that the slider picks, and the tables.

/**
 * @typedef {object} Picture
 * @property {string} cells Each is 35 + 9 × its live eighths + those that are not free.
 * @property {number} liveBytes
 * @property {number} freeBytes
 * @property {number} gaps
 * @property {number} longestGap
 * @property {number} misses How often the policy has found no place so far.
 * @property {number} refusals How often the heap then found none either.
 */

/** @typedef {Picture[]} Run One for each stop, unless the policy was too slow. */

/**
 * @typedef {object} LabTrace
 * @property {string} name
 * @property {number} heapBytes
 * @property {number[]} stops The events after which there are pictures.
 * @property {number} peak One of those.
 * @property {[string, Run][]} runs
 */

/** @typedef {{title: string, headings: string[], rows: string[][], notes: string[]}} Table */

/** @type {{traces: LabTrace[], tables: Table[], faults: string[]}} */
const lab = JSON.parse(byId("data").textContent);

const [COLUMNS, ROWS] = [64, 32];
/** A pixel for each eighth of a cell, and one between rows. */
const ROW_PITCH = 9;
const PLAY_MILLISECONDS = 150;

const slider = inputById("slider");
let player = 0;

function chosenTrace() {
  return lab.traces[Number(inputById("trace").value)];
}

/**
 * @param {Picture} picture
 * @param {number} index
 */
function eighthsOf(picture, index) {
  const code = picture.cells.charCodeAt(index) - 35;
  return { live: Math.floor(code / 9), taken: code % 9 };
}

/**
 * @param {HTMLElement} canvas
 * @param {Picture | undefined} picture
 */
function drawHeap(canvas, picture) {
  const { width, box } = surface(canvas, ROWS * ROW_PITCH);
  for (let index = 0; picture && index < picture.cells.length; index += 1) {
    const edge = (/** @type {number} */ column) => Math.round((column * width) / COLUMNS);
    const [x, y] = [edge(index % COLUMNS), Math.floor(index / COLUMNS) * ROW_PITCH];
    const [cellWidth, { live, taken }] = [
      edge((index % COLUMNS) + 1) - x,
      eighthsOf(picture, index),
    ];
    box(colour("free"), x, y, cellWidth, 8);
    box(colour("padding"), x, y + 8 - taken, cellWidth, taken);
    box(colour("accent"), x, y + 8 - live, cellWidth, live);
  }
}

/** @param {Picture | undefined} picture */
function describeHeap(picture) {
  if (!picture) return "It was stopped before this, as too slow.";
  const { freeBytes, liveBytes, gaps, longestGap, misses, refusals } = picture;
  return [
    `${size(freeBytes)} free, in ${count(gaps)} ${gaps === 1 ? "gap" : "gaps"}`,
    `The longest gap has ${size(longestGap)}`,
    `${size(chosenTrace().heapBytes - freeBytes - liveBytes)} in rounding and the table`,
    misses ? `No place found, so the heap searched: ${count(misses)}×` : "",
    refusals ? `Out of memory: ${count(refusals)}×` : "",
  ]
    .filter(Boolean)
    .join("\n");
}

/**
 * @param {HTMLElement} canvas
 * @param {Run} run
 * @param {number} x
 * @param {number} y
 */
function describeCell(canvas, run, x, y) {
  const picture = run[slider.valueAsNumber];
  const index =
    Math.floor(y / ROW_PITCH) * COLUMNS + Math.floor((x / canvas.clientWidth) * COLUMNS);
  if (!picture?.cells[index]) return "";
  const { live, taken } = eighthsOf(picture, index);
  const offset = (index * chosenTrace().heapBytes) / (COLUMNS * ROWS);
  return `From 0x${offset.toString(16)}: about ${live}/8 live, ${8 - taken}/8 free`;
}

function render() {
  const { runs, stops, peak } = chosenTrace();
  const stop = slider.valueAsNumber;
  const live = Math.max(0, ...runs.map(([, run]) => run[stop]?.liveBytes ?? 0));
  byId("position").textContent =
    `After event ${count(stops[stop])} of ${count(stops[stops.length - 1])}` +
    `: ${size(live)} live${stops[stop] === peak ? ", the peak" : ""}`;
  for (const [index, [, run]] of runs.entries()) {
    const [, canvas, caption] = byId("heaps").children[index].children;
    drawHeap(/** @type {HTMLElement} */ (canvas), run[stop]);
    caption.textContent = describeHeap(run[stop]);
  }
}

function goToPeak() {
  slider.valueAsNumber = chosenTrace().stops.indexOf(chosenTrace().peak);
  render();
}

function showTrace() {
  const { runs, stops, heapBytes } = chosenTrace();
  const panels = runs.map(([name, run]) => {
    const canvas = element("canvas", "");
    Object.assign(canvas, { role: "img", ariaLabel: `The heap of ${name}` });
    addTooltip(canvas, (x, y) => describeCell(canvas, run, x, y));
    return element("section", "", element("h2", "", name), canvas, element("p", "muted"));
  });
  byId("heaps").replaceChildren(...panels);
  byId("scale").textContent =
    `Each heap has ${size(heapBytes)}, in rows from the top left. ` +
    `A column of a row is ${size(heapBytes / (COLUMNS * ROWS))}, and its height shows how that is used:`;
  slider.max = String(stops.length - 1);
  goToPeak();
}

function togglePlaying() {
  const isAtEnd = () => slider.value === slider.max;
  clearInterval(player);
  if (!player && isAtEnd()) slider.valueAsNumber = 0;
  const step = () => {
    slider.stepUp();
    render();
    if (isAtEnd()) togglePlaying();
  };
  player = player ? 0 : setInterval(step, PLAY_MILLISECONDS);
  byId("play").textContent = player ? "Pause" : "Play";
}

/** @param {Table} table */
function showTable({ title, headings, rows, notes }) {
  /** @type {(tag: string, cells: string[]) => HTMLElement} */
  const line = (tag, cells) => element("tr", "", ...cells.map((cell) => element(tag, "", cell)));
  const table = element("table", "", line("th", headings), ...rows.map((row) => line("td", row)));
  const remarks = notes.map((note) => element("p", "muted", note));
  byId("tables").append(element("section", "", element("h2", "", title), table, ...remarks));
}

byId("faults").append(...lab.faults.map((fault) => element("p", "", fault)));
byId("faults").hidden = lab.faults.length === 0;
byId("trace").append(...lab.traces.map(({ name }, index) => new Option(name, String(index))));
// Of Linux's traces, this one fragments a heap most. The user's own comes first, if there is one.
const opening = lab.traces.findIndex(({ name }) => name === "log" || name === "Linux: shell");
inputById("trace").value = String(Math.max(opening, 0));
lab.tables.forEach(showTable);
showTrace();
byId("trace").addEventListener("input", showTrace);
slider.addEventListener("input", render);
byId("to-peak").addEventListener("click", goToPeak);
byId("play").addEventListener("click", togglePlaying);
addEventListener("resize", render);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  themeColours.clear();
  render();
});
