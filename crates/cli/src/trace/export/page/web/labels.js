// The names and colours of what a trace holds.

const SITE_COLOURS = [
  "#2f74e0",
  "#e07b1a",
  "#12999e",
  "#c94fb3",
  "#a08a12",
  "#7a5be0",
  "#d2503c",
  "#4f9a2f",
];

/**
 * @param {Arena} arena
 * @param {number} offset
 */
function address(arena, offset) {
  return `0x${(BigInt(arena.origin) + BigInt(Math.floor(offset))).toString(16)}`;
}

/** @param {number} index */
function siteText(index) {
  const site = trace.sites[index];
  return site ? [site.name, site.location].filter(Boolean).join(" at ") : "";
}

/** @param {number} bytes */
function powerOfTwoAtLeast(bytes) {
  let power = 1;
  while (power < bytes) power *= 2;
  return power;
}

/** @param {number} site */
function siteColour(site) {
  if (view.site < 0) return SITE_COLOURS[site] ?? colour("block");
  return site === view.site ? colour("mark") : colour("returned");
}

/** @param {Shape} shape */
function shapeColour(shape) {
  return shape.kind === BLOCK
    ? siteColour(shape.site)
    : colour(["", "slab", "returned", "kept"][shape.kind]);
}
