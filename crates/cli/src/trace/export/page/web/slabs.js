// The inside of a slab: a grid of its equal slots, drawn in the column below it in the tree.

/**
 * @typedef {object} Grid
 * @property {Shape} slab
 * @property {number} left
 * @property {number} top
 * @property {number} side Of one slot.
 * @property {number} columns
 * @property {Map<number, Shape>} blocks By slot.
 */

const MIN_SLOT_PIXELS = 3;
const MAX_SLOT_PIXELS = 22;

/** @param {Shape} slab */
function slotCount(slab) {
  return Math.floor((slab.end - slab.start) / Math.max(1, slab.size));
}

/**
 * Draws the slots of `slab` inside a rectangle, if they can be told apart there.
 * @param {Surface} page
 * @param {Shape} slab
 * @param {Shape[]} shapes By address.
 * @param {{left: number, top: number, width: number, height: number}} room
 * @returns {Grid[]}
 */
function drawSlots({ box }, slab, shapes, { left, top, width, height }) {
  const slots = slotCount(slab);
  let side = MAX_SLOT_PIXELS;
  const fits = () => width > 0 && Math.floor(width / side) * Math.floor(height / side) >= slots;
  while (side >= MIN_SLOT_PIXELS && !fits()) side -= 1;
  if (side < MIN_SLOT_PIXELS || slots === 0) return [];

  const columns = Math.min(slots, Math.floor(width / side));
  /** @type {Grid} */
  const grid = {
    slab,
    left: Math.round(left + (width - columns * side) / 2),
    top,
    side,
    columns,
    blocks: new Map(),
  };
  const first = firstIndex(shapes.length, (index) => shapes[index].start >= slab.start);
  for (let index = first; shapes[index]?.start < slab.end; index += 1) {
    const block = shapes[index];
    for (let joined = 0; block.kind === BLOCK && joined < block.count; joined += 1) {
      grid.blocks.set(slotOf(slab, block.start) + joined, block);
    }
  }
  const stop = stops[view.stop];
  const current =
    stop.arena === slab.arena && stop.caption.startsWith("heap ") ? slotOf(slab, stop.start) : -1;
  for (let slot = 0; slot < slots; slot += 1) {
    const [x, y] = [grid.left + (slot % columns) * side, top + Math.floor(slot / columns) * side];
    const block = grid.blocks.get(slot);
    const border = slot === current ? Math.min(2, Math.floor(side / 4)) : 0;
    if (slot === current) box(colour("mark"), x - 1, y - 1, side + 1, side + 1);
    box(
      block ? shapeColour(block) : colour("slab"),
      x + border,
      y + border,
      side - 1 - 2 * border,
      side - 1 - 2 * border,
    );
  }
  return [grid];
}

/**
 * @param {Shape} slab
 * @param {number} offset
 */
function slotOf(slab, offset) {
  return Math.floor((offset - slab.start) / slab.size);
}

/**
 * @param {Grid} grid
 * @param {number} x
 * @param {number} y
 */
function blockInGrid({ left, top, side, columns, blocks }, x, y) {
  const [column, row] = [Math.floor((x - left) / side), Math.floor((y - top) / side)];
  return column >= 0 && column < columns ? blocks.get(row * columns + column) : undefined;
}
