// One arena. A buddy allocator is a tree, in which each row halves the blocks of the row above that
// are split. Any other is one row of live blocks and free ranges.
//
// Free buddies always merge, so between operations the tree follows from what is in use. That is a
// state, and says nothing of the steps to it: those are only ever the trace's own `buddy` events.

const TREE = { left: 62, rows: 9, rowHeight: 25, stripHeight: 32 };

/**
 * @typedef {object} Cell
 * @property {number} start
 * @property {number} bytes
 * @property {number} row
 * @property {"split" | "free" | "used"} state
 * @property {Shape} [shape] What uses it.
 */

/** What is on the canvas, for the pointer. */
const drawn = {
  cells: /** @type {Cell[]} */ ([]),
  shapes: /** @type {Shape[]} */ ([]),
  grids: /** @type {Grid[]} */ ([]),
};

/** @param {Stop} stop */
function isBuddyStep(stop) {
  return /^buddy (split|merge) /.test(stop.caption);
}

/** The blocks that this operation has split so far, or has yet to merge. */
function splitInThisOperation() {
  /** @type {Set<string>} */
  const blocks = new Set();
  /** @type {(index: number, direction: number, operation: string) => void} */
  const collect = (index, direction, operation) => {
    for (
      ;
      stops[index]?.caption.startsWith(operation) || stops[index]?.caption.startsWith("pages ");
      index += direction
    ) {
      if (stops[index].arena === view.arena)
        blocks.add(`${stops[index].start}+${stops[index].bytes}`);
    }
  };
  if (trace.stride === 1) {
    collect(view.stop, -1, "buddy split ");
    collect(view.stop + 1, 1, "buddy merge ");
  }
  return blocks;
}

/**
 * The shapes of the tree's arena. A block that shrinks gives up its end before the `heap resize`
 * event, so during those merges it is shown with its new size.
 */
function treeShapes() {
  const [shapes, stop] = [shapesThere(view.arena), stops[view.stop]];
  const isMerge = stop.arena === view.arena && stop.caption.startsWith("buddy merge ");
  if (trace.stride > 1 || !isMerge) return shapes;
  let next = view.stop;
  while (/^(buddy|pages) /.test(stops[next]?.caption ?? "")) next += 1;
  const resize = stops[next];
  if (!resize?.caption.startsWith("heap resize ") || resize.arena !== view.arena) return shapes;
  return shapes.map((shape) => {
    const isMerged = shape.start < stop.start + stop.bytes && stop.start < shape.end;
    if (shape.kind !== BLOCK || shape.died !== resize.step || !isMerged) return shape;
    const resized = shapesByArena[view.arena].find((other) => other.born === resize.step);
    return resized ?? shape;
  });
}

/**
 * @param {Arena} arena
 * @param {Shape[]} shapes
 */
function arenaCells(arena, shapes) {
  if (arena.unit === 0) return [];
  /** @type {Shape[]} The shapes that lie in no other. */
  const outer = [];
  for (const shape of shapes) if (shape.start >= (outer.at(-1)?.end ?? 0)) outer.push(shape);
  return arena.buddies ? treeCells(arena, outer) : rangeCells(arena, outer);
}

/**
 * Each shape whole, and all that lies between two as one free range.
 * @param {Arena} arena
 * @param {Shape[]} outer
 */
function rangeCells(arena, outer) {
  /** @type {Cell[]} */
  const cells = [];
  /** @type {(start: number, end: number, shape?: Shape) => void} */
  const add = (start, end, shape) => {
    if (start < end && end > view.start && start < view.start + view.bytes)
      cells.push({ start, bytes: end - start, row: 0, state: shape ? "used" : "free", shape });
  };
  let reached = arena.start;
  for (const shape of outer) {
    add(reached, shape.start);
    add(shape.start, shape.end, shape);
    reached = shape.end;
  }
  add(reached, arena.start + arena.bytes);
  return cells;
}

/**
 * @param {Arena} arena
 * @param {Shape[]} outer
 */
function treeCells(arena, outer) {
  const midway = splitInThisOperation();
  /** @type {Cell[]} */
  const cells = [];
  /** @type {(start: number, bytes: number, row: number) => void} */
  const visit = (start, bytes, row) => {
    const [end, arenaEnd] = [start + bytes, arena.start + arena.bytes];
    if (row === TREE.rows || bytes < 1 || end <= arena.start || start >= arenaEnd) return;
    if (end <= view.start || start >= view.start + view.bytes) return;
    const shape = outer[firstIndex(outer.length, (index) => outer[index].end > start)];
    const isWhole = start >= arena.start && end <= arenaEnd;
    if (shape && shape.start <= start && shape.end >= end) {
      cells.push({ start, bytes, row, state: "used", shape });
    } else if (isWhole && !(shape && shape.start < end) && !midway.has(`${start}+${bytes}`)) {
      cells.push({ start, bytes, row, state: "free" });
    } else {
      if (isWhole) cells.push({ start, bytes, row, state: "split" });
      visit(start, bytes / 2, row + 1);
      visit(start + bytes / 2, bytes / 2, row + 1);
    }
  };
  // The view may show half of each of two blocks.
  const first = view.start - (view.start % view.bytes);
  visit(first, view.bytes, 0);
  visit(first + view.bytes, view.bytes, 0);
  return cells;
}

/**
 * Only a buddy arena has words of splits.
 * @param {Arena | undefined} arena
 */
function describeMap(arena) {
  const hasRanges = arena && arena.unit > 0 && !arena.buddies;
  byId("split-key").hidden = !arena?.buddies;
  byId("tree").ariaLabel = byId("map-kind").textContent = arena?.buddies
    ? "The buddy blocks that follow from what is in use."
    : hasRanges
      ? "Live blocks, and the free ranges between them."
      : "Live blocks.";
}

function drawTree() {
  const stripTop = TREE.rows * TREE.rowHeight + 4;
  const page = surface(byId("tree"), stripTop + TREE.stripHeight + 18);
  const arena = arenaNow(view.arena);
  [drawn.cells, drawn.shapes, drawn.grids] = [[], [], []];
  byId("tree-title").textContent = arena?.name ?? "No arena";
  describeMap(arena);
  if (!arena || !isThere(arena)) {
    const owner = ownerNow(view.arena);
    page.label(
      owner === view.arena
        ? "There is no such arena at this point of the trace."
        : `It is now part of ${trace.arenas[owner].name}.`,
      page.width / 2,
      stripTop / 2,
      "center",
    );
    return;
  }
  // The span may be shorter than it was when the view was chosen.
  if (view.start >= arena.start + arena.bytes) zoom(view.arena, view.start, view.bytes);
  const [from, to] = [
    Math.max(view.start, arena.start),
    Math.min(view.start + view.bytes, arena.start + arena.bytes),
  ];
  byId("tree-title").append(
    element(
      "span",
      "muted",
      to - from < arena.bytes
        ? `, ${size(to - from)} of ${size(arena.bytes)}`
        : `, all ${size(arena.bytes)}`,
    ),
  );
  byId("free-label").textContent = arena.older
    ? "free, or taken or returned before the trace"
    : "free";
  const shapes = treeShapes();
  drawn.shapes = shapes.filter((shape) => shape.end > from && shape.start < to);
  drawn.cells = arenaCells(arena, shapes);

  /** @param {number} offset */
  const x = (offset) => TREE.left + ((page.width - TREE.left) * (offset - view.start)) / view.bytes;
  for (const cell of drawn.cells) drawCell(page, cell, x, stripTop);
  // A slab may be several cells; its slots go below the lowest.
  for (const slab of new Set(drawn.cells.map((cell) => cell.shape))) {
    if (slab?.kind !== SLAB || slab.start < from || slab.end > to) continue;
    const rows = drawn.cells.filter((cell) => cell.shape === slab).map((cell) => cell.row + 1);
    const [left, top] = [x(slab.start) + 2, Math.max(...rows) * TREE.rowHeight + 2];
    const room = { left, top, width: x(slab.end) - left - 2, height: stripTop - top - 4 };
    drawn.grids.push(...drawSlots(page, slab, drawn.shapes, room));
  }
  page.box(
    colour(arena.unit > 0 ? "free" : "split"),
    x(from),
    stripTop,
    x(to) - x(from),
    TREE.stripHeight,
  );
  drawStrip(
    page,
    drawn.shapes,
    (offset) => Math.max(TREE.left, x(offset)),
    stripTop,
    TREE.stripHeight,
  );
  markEvent(page, x, stripTop);

  for (
    let row = 0;
    row < TREE.rows && arena.buddies && view.bytes / 2 ** row >= arena.unit;
    row += 1
  ) {
    page.label(size(view.bytes / 2 ** row), TREE.left - 8, (row + 0.5) * TREE.rowHeight, "right");
  }
  if (arena.unit > 0 && !arena.buddies)
    page.label("ranges", TREE.left - 8, TREE.rowHeight / 2, "right");
  const [middle, below] = [stripTop + TREE.stripHeight / 2, stripTop + TREE.stripHeight + 11];
  page.label("memory", TREE.left - 8, middle, "right");
  page.label(address(arena, view.start), TREE.left, below, "left");
  page.label(address(arena, view.start + view.bytes), page.width, below, "right");
}

/**
 * @param {Surface} page
 * @param {Cell} cell
 * @param {(offset: number) => number} x
 * @param {number} stripTop
 */
function drawCell({ pen, box, label }, { start, bytes, row, state, shape }, x, stripTop) {
  const [left, top] = [x(Math.max(start, view.start)), row * TREE.rowHeight];
  const right = x(Math.min(start + bytes, view.start + view.bytes));
  const [width, height] = [Math.max(1, right - left - 1), TREE.rowHeight - 2];
  const fill = shape ? shapeColour(shape) : colour(state);
  box(fill, left, top, width, height);
  if (state === "split") return;
  // A pale column ties the block to its memory below.
  pen.globalAlpha = shape?.kind === BLOCK ? 0.12 : 0.28;
  box(fill, left, top + height, width, stripTop - top - height - 2);
  pen.globalAlpha = 1;
  const free = trace.arenas[view.arena].buddies ? "free" : `${size(bytes)} free`;
  const names = [
    shape ? size(shape.size) : free,
    `${size(shape?.size ?? 0)} slab`,
    "returned",
    "the heap's own",
  ];
  const isPart = shape?.kind === BLOCK && shape.end - shape.start > bytes;
  const text = (isPart ? "part of " : "") + names[shape?.kind ?? 0];
  if (pen.measureText(text).width + 6 < width) {
    label(
      text,
      left + width / 2,
      top + height / 2 + 1,
      "center",
      shape?.kind === BLOCK ? "#fff" : colour("text"),
    );
  }
}

/**
 * Outlines the block that the current event is about.
 * @param {Surface} page
 * @param {(offset: number) => number} x
 * @param {number} stripTop
 */
function markEvent({ pen, width }, x, stripTop) {
  const stop = stops[view.stop];
  const [left, right] = [
    Math.max(TREE.left, x(stop.start)),
    Math.min(width - 1, x(stop.start + stop.bytes)),
  ];
  if (stop.arena !== view.arena || right < left) return;
  pen.strokeStyle = colour("mark");
  pen.lineWidth = 2;
  pen.strokeRect(left, stripTop, Math.max(1, right - left), TREE.stripHeight);
  const cell = drawn.cells.find(({ start, bytes }) => start === stop.start && bytes === stop.bytes);
  if (cell)
    pen.strokeRect(
      left,
      cell.row * TREE.rowHeight + 1,
      Math.max(1, right - left - 1),
      TREE.rowHeight - 4,
    );
}

/**
 * What lies at a point of the canvas: a cell of the tree, or below it a shape.
 * @param {number} x
 * @param {number} y
 */
function treePoint(x, y) {
  const pixelBytes = view.bytes / (byId("tree").clientWidth - TREE.left);
  const [offset, row] = [view.start + (x - TREE.left) * pixelBytes, Math.floor(y / TREE.rowHeight)];
  const cell = drawn.cells.findLast(
    (at) => at.row <= row && at.start <= offset && offset < at.start + at.bytes,
  );
  const inStrip = drawn.shapes.findLast(
    (at) => at.start <= offset + pixelBytes && offset - pixelBytes < at.end,
  );
  const inGrid = drawn.grids.map((grid) => blockInGrid(grid, x, y)).find(Boolean);
  return { offset, cell, shape: row >= TREE.rows || !cell ? inStrip : (inGrid ?? cell.shape) };
}

/** @type {(x: number, y: number) => string} */
function describeTreePoint(x, y) {
  const { cell, shape } = treePoint(x, y);
  const arena = trace.arenas[view.arena];
  if (!shape)
    return cell ? `${size(cell.bytes)} at ${address(arena, cell.start)}: ${cell.state}` : "";
  const place = `${size(shape.end - shape.start)} at ${address(arena, shape.start)}`;
  if (shape.kind === SLAB) return `${place}: a slab of ${count(shape.size)}-byte blocks`;
  if (shape.kind === RETURNED) return `${place}: returned to the page allocator`;
  if (shape.kind === KEPT) return `${place}: used by the heap itself`;
  const blocks = shape.count > 1 ? ` in ${count(shape.count)} blocks` : "";
  const fate = shape.died === Infinity ? "never freed" : `freed by event ${count(shape.died)}`;
  return `${place}: ${count(shape.size)} bytes requested${blocks}\nMade by event ${count(shape.born)}, ${fate}\n${siteText(shape.site)}`;
}

/**
 * Fills the width with the aligned block of about `bytes` that holds `offset`.
 * @param {number} index
 * @param {number} offset
 * @param {number} bytes
 */
function zoom(index, offset, bytes) {
  const arena = arenaNow(index);
  if (!arena) return;
  const inside = Math.min(Math.max(offset, arena.start), arena.start + arena.bytes - 1);
  view.arena = index;
  view.bytes = powerOfTwoAtLeast(Math.min(Math.max(bytes, 256), 2 * arena.bytes));
  view.start = inside - (inside % view.bytes);
  const least = powerOfTwoAtLeast(arena.bytes);
  const whole = (arena.start % least) + arena.bytes > least ? 2 * least : least;
  if (view.bytes < whole) return;
  [view.start, view.bytes] = [arena.start - (arena.start % least), whole];
}

/**
 * Brings a range, or the slab that holds it, into view, unless it is there and large enough to see.
 * @param {{arena: number, start: number, bytes: number}} range
 */
function reveal({ arena, start, bytes }) {
  const slab = shapesThere(arena).find(
    (shape) => shape.kind === SLAB && shape.start <= start && start < shape.end,
  );
  if (slab) [start, bytes] = [slab.start, slab.end - slab.start];
  const isInside =
    arena === view.arena && start >= view.start && start + bytes <= view.start + view.bytes;
  if (!trace.arenas[arena] || (isInside && bytes * (slab ? 16 : 64) >= view.bytes)) return;
  zoom(arena, start, bytes * 8);
  // A block that is cut to size may lie across any boundary.
  const half = view.bytes / 2;
  if (start + bytes > view.start + view.bytes && start >= view.start + half) view.start += half;
}
