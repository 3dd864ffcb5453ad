// Text, elements and canvases. Text from a log only ever becomes a text node.
//
// This comes first of the files that are joined into a page's one script.
"use strict";

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} id */
function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/** @param {number} number */
function count(number) {
  return number.toLocaleString("en-US");
}

/** @param {number} bytes */
function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let power = 0;
  while (power < units.length - 1 && bytes >= 1024 ** (power + 1)) power += 1;
  const value = bytes / 1024 ** power;
  return `${Number.isInteger(value) ? value : value.toFixed(1)} ${units[power]}`;
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @type {Map<string, string>} */
const themeColours = new Map();

/** @param {string} name A variable of the style sheet. */
function colour(name) {
  const value =
    themeColours.get(name) ?? getComputedStyle(document.body).getPropertyValue(`--${name}`);
  themeColours.set(name, value);
  return value;
}

/**
 * Clears a canvas and makes it sharp, with CSS pixels as its unit.
 * @param {HTMLElement} node
 * @param {number} height
 */
function surface(node, height) {
  const canvas = /** @type {HTMLCanvasElement} */ (node);
  canvas.style.height = `${height}px`;
  const width = canvas.clientWidth;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return {
    pen,
    width,
    /** @type {(fill: string, x: number, y: number, w: number, h: number) => void} */
    box(fill, x, y, w, h) {
      pen.fillStyle = fill;
      pen.fillRect(x, y, w, h);
    },
    /** @type {(text: string, x: number, y: number, align: CanvasTextAlign, fill?: string) => void} */
    label(text, x, y, align, fill = colour("muted")) {
      pen.fillStyle = fill;
      pen.textAlign = align;
      pen.fillText(text, x, y);
    },
  };
}
/** @typedef {ReturnType<typeof surface>} Surface */

/**
 * Shows what `describe` says about the point under the pointer.
 * @param {HTMLElement} node
 * @param {(x: number, y: number) => string} describe
 */
function addTooltip(node, describe) {
  const tooltip = byId("tooltip");
  node.addEventListener("pointermove", (event) => {
    tooltip.textContent = describe(event.offsetX, event.offsetY);
    tooltip.hidden = !tooltip.textContent;
    tooltip.style.left = `${Math.max(0, Math.min(event.clientX + 14, innerWidth - tooltip.offsetWidth - 24))}px`;
    tooltip.style.top = `${Math.min(event.clientY + 16, innerHeight - tooltip.offsetHeight)}px`;
  });
  node.addEventListener("pointerleave", () => {
    tooltip.hidden = true;
  });
}
