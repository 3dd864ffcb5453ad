// The list of arenas, each as a strip from its first byte to its last.

const arenaRows = trace.arenas.map((arena) => {
  const [usage, canvas] = [element("span", "muted"), element("canvas", "")];
  const title = arena.unit > 0 ? `${arena.name}, ${size(arena.bytes)}` : arena.name;
  return { usage, canvas, button: element("button", "arena", title, usage, canvas) };
});

/** @param {number} arena */
function shapesThere(arena) {
  return (shapesByArena[arena] ?? []).filter(isThere);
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
  trace.arenas.forEach((arena, index) => {
    const { usage, canvas, button } = arenaRows[index];
    button.hidden = !isThere(arena);
    button.setAttribute("aria-pressed", String(index === view.arena));
    if (button.hidden) return;
    const shapes = shapesThere(index);
    const bytes = shapes.reduce((sum, shape) => sum + (shape.kind === BLOCK ? shape.size : 0), 0);
    usage.textContent = `${size(bytes)} live`;
    const page = surface(canvas, 16);
    page.box(colour(arena.unit > 0 ? "free" : "split"), 0, 0, page.width, 16);
    drawStrip(page, shapes, (offset) => (page.width * (offset - arena.start)) / arena.bytes, 0, 16);
  });
}
