// Added to the lab's page by its test: it uses the page as a reader does, and writes down what it sees.

(() => {
  /** @param {string} selector */
  const texts = (selector) => [...document.querySelectorAll(selector)].map((it) => it.textContent);

  /**
   * The share of a picture's pixels that have each colour of the legend, in percent.
   * @param {HTMLCanvasElement} canvas
   */
  function shares(canvas) {
    const pixels = canvas.getContext("2d")?.getImageData(0, 0, canvas.width, canvas.height).data;
    const words = [...new Uint32Array(pixels?.buffer ?? new ArrayBuffer(0))].filter(Boolean);
    return ["accent", "padding", "free"].map((name) => {
      const [red, green, blue] = colour(name).match(/\w\w/g) ?? [];
      const word = parseInt(`ff${blue}${green}${red}`, 16);
      return Math.round((100 * words.filter((it) => it === word).length) / words.length);
    });
  }

  const look = () => ({
    traces: texts("option"),
    position: byId("position").textContent,
    names: texts("#heaps h2"),
    captions: texts("#heaps p"),
    shares: [...byId("heaps").querySelectorAll("canvas")].map(shares),
    faults: texts("#faults:not([hidden]) p"),
    cells: texts("#tables td"),
    injected: texts("img, b").length,
  });

  /** @type {[string, string][]} The id of an input and its new value, or "" for a click. */
  const actions = JSON.parse(byId("actions").textContent);
  const seen = [look()];
  for (const [id, value] of actions) {
    if (value === "") byId(id).click();
    else Object.assign(byId(id), { value }).dispatchEvent(new Event("input"));
    seen.push(look());
  }
  const errors = document.body.dataset.error;
  document.body.replaceChildren(element("output", "", JSON.stringify(errors ?? seen)));
})();
