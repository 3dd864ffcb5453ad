// The list of arenas, each as a strip from its first byte to its last.

const arenaRows = trace.arenas.map(() => {
  const [title, usage, canvas] = [
    element("span", ""),
    element("span", "muted"),
    element("canvas", ""),
  ];
  return { title, usage, canvas, button: element("button", "arena", title, usage, canvas) };
});

/** For each arena, those that it absorbs at some step. */
const absorbedBy = trace.arenas.map(() => /** @type {number[]} */ ([]));
trace.arenas.forEach(({ heir }, index) => {
  if (heir) absorbedBy[heir[0]].push(index);
});

/**
 * What lies in an arena at the current stop, by address.
 * @param {number} arena
 */
function shapesThere(arena) {
  if (!trace.arenas[arena]) return [];
  const parts = [arena];
  for (const part of parts) {
    parts.push(...absorbedBy[part].filter((other) => ownerNow(other) !== other));
  }
  const shapes = parts.flatMap((part) => withOwner(shapesByArena[part].filter(isThere)));
  return parts.length > 1 ? shapes.sort(byAddress) : shapes;
}

/**
 * Draws shapes side by side. Each gets at least one pixel, so a small leak in a large arena shows.
 * @param {Surface} page
 * @param {Shape[]} shapes
 * @param {(offset: number) => number} x
 * @param {number} top
 * @param {number} height
 */
function drawStrip({ box, width }, shapes, x, top, height) {
  const blocks = shapes.filter((shape) => shape.kind === BLOCK);
  const chosen = blocks.filter((block) => view.site >= 0 && block.site === view.site);
  for (const layer of [shapes.filter((shape) => shape.kind !== BLOCK), blocks, chosen]) {
    let drawnTo = -Infinity;
    for (const shape of layer) {
      const [left, right] = [Math.max(0, x(shape.start)), Math.min(width, x(shape.end))];
      if (right <= drawnTo || right < left) continue;
      const length = right - left > 3 ? right - left - 1 : Math.max(1, right - left);
      box(shapeColour(shape), left, top, length, height);
      drawnTo = left + length;
    }
  }
}

function drawArenas() {
  arenaRows.forEach(({ title, usage, canvas, button }, index) => {
    const arena = arenaNow(index);
    button.hidden = !isThere(arena);
    button.setAttribute("aria-pressed", String(index === view.arena));
    if (button.hidden) return;
    const shapes = shapesThere(index);
    const bytes = shapes.reduce((sum, shape) => sum + (shape.kind === BLOCK ? shape.size : 0), 0);
    title.textContent = arena.unit > 0 ? `${arena.name}, ${size(arena.bytes)}` : arena.name;
    usage.textContent = `${size(bytes)} live`;
    const page = surface(canvas, 16);
    page.box(colour(arena.unit > 0 ? "free" : "split"), 0, 0, page.width, 16);
    drawStrip(page, shapes, (offset) => (page.width * (offset - arena.start)) / arena.bytes, 0, 16);
  });
}
