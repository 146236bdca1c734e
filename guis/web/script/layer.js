// What is drawn over a page: a cover for each item, which flashes, and a bar with the notice and the ways out.
(() => {
  "use strict";
  const parts = (globalThis.craniuxParts ??= {});
  const BAR = 60, LEAST_SEEN = 10, MOST_REMOVALS = 3;
  // A rule that is important here wins over any of the page's.
  const HOST = "all: initial; display: block; position: fixed; inset: 0; z-index: 2147483647; pointer-events: none; " +
    "font: 17px system-ui, sans-serif;";
  const STYLE = `
    :host { ${HOST.replaceAll(";", " !important;")} }
    [hidden] { display: none !important; }
    .cover { position: absolute; box-sizing: border-box; display: grid; place-items: center; overflow: hidden;
      border-radius: 8px; color: transparent; font-weight: 700; text-align: center; line-height: 1; }
    .outlined .cover { outline: 2px dotted #0072b2; }
    .cover.marked { background: #272b33; color: #e4e7ec; }
    .cover.cue { border: 5px solid #e69f00; }
    .cover.chosen { border: 5px solid #009e73; }
    .cover.lit { background: #fff; color: #000; box-shadow: 0 0 0 3px #000; }
    .on-light .cover.lit:not(.tool, .marked) { background: #000; color: #f0e442; }
    #bar { position: absolute; inset: auto 0 0; box-sizing: border-box; display: flex; align-items: center; gap: 14px;
      height: ${BAR}px; padding: 0 12px; background: #14161b; }
    #bar.above { inset: 0 0 auto; }
    #notice { flex: 1; max-height: 100%; overflow: hidden; color: #f0e442; font-size: 15px; line-height: 1.25; }
    #light { flex: none; width: 12px; height: 12px; border-radius: 50%; border: 4px solid #d55e00; }
    #light.clean { border-color: #009e73; background: #009e73; }
    #patch { position: absolute; left: 0; top: 0; width: 56px; height: 56px; background: #000; }
    #patch.lit { background: #fff; }
    button { flex: none; pointer-events: auto; height: 48px; min-width: 64px; padding: 0 10px; font: inherit;
      border: 1px solid #8a8f98; border-radius: 8px; background: #272b33; color: #e4e7ec; }
    button.urgent { border-color: #d55e00; color: #ffb27f; }`;

  // The document may be one of XML or SVG.
  const made = (tag) => document.createElementNS("http://www.w3.org/1999/xhtml", tag);
  const add = (parent, tag, properties) => parent.appendChild(Object.assign(made(tag), properties));

  function sheetOf(text) {
    const sheet = new CSSStyleSheet();
    sheet.replaceSync(text);
    return sheet;
  }

  function reachesBar() {
    const content = document.createRange();
    content.selectNodeContents(document.body ?? document.documentElement);
    return content.getBoundingClientRect().bottom + scrollY > innerHeight - BAR;
  }

  parts.Layer = class {
    constructor(mode) {
      parts.barHeight = BAR;
      this.host = made("craniux-layer");
      const root = this.host.attachShadow({ mode });
      root.adoptedStyleSheets = [sheetOf(STYLE)];
      this.bar = add(root, "div", { id: "bar" });
      this.light = add(this.bar, "div", { id: "light", title: "Signal quality", hidden: true });
      this.notice = add(this.bar, "div", { id: "notice", role: "status" });
      this.coverLayer = add(root, "div");
      this.patch = add(root, "div", { id: "patch", hidden: true });
      [this.buttons, this.covers, this.above, this.removals] = [new Map(), [], null, 0];
      // So that the end of a page can be scrolled clear of the bar.
      this.room = sheetOf(`html:not([data-bci-fits])::after { content: ""; display: block; height: ${BAR}px; }`);
    }

    // Whether it can be seen, which it cannot on a page that keeps throwing it out. It goes back on top of any dialog that has opened.
    show(outlined) {
      this.removals = this.host.isConnected ? 0 : this.removals + 1;
      if (this.removals) document.documentElement.append(this.host);
      if (!document.adoptedStyleSheets.includes(this.room) && reachesBar()) document.adoptedStyleSheets.push(this.room);
      const above = [...document.querySelectorAll(":modal, :popover-open:not(craniux-layer)")].at(-1);
      this.host.popover = "manual";
      if (above !== this.above) this.host.togglePopover(false);
      this.host.togglePopover(true);
      this.above = above;
      // Dark text means a light page, on which a white flash would not be seen.
      const green = getComputedStyle(document.body ?? this.host).color.match(/[\d.]+/g)[1];
      this.coverLayer.className = `${green < 128 ? "on-light" : ""} ${outlined ? "outlined" : ""}`;
      return this.removals <= MOST_REMOVALS && this.host.checkVisibility({ opacityProperty: true });
    }

    remove() {
      this.host.remove();
      document.adoptedStyleSheets = document.adoptedStyleSheets.filter((each) => each !== this.room);
    }

    get isAbove() {
      return this.bar.classList.contains("above");
    }

    moveBar() {
      this.bar.classList.toggle("above");
    }

    // The part of a box that the bar leaves free, or null. Nothing may flash on top of Help.
    besideBar({ x, y, width, height }) {
      const bar = this.bar.getBoundingClientRect();
      const [top, bottom] = this.isAbove ? [Math.max(y, bar.bottom), y + height] : [y, Math.min(y + height, bar.top)];
      return bottom - top >= Math.min(height - 0.01, LEAST_SEEN) ? { x, y: top, width, height: bottom - top } : null;
    }

    // Returns the tools as items. One that is `absent` keeps its place, so that no other moves.
    setTools(tools, pressed) {
      if (tools.map(({ name }) => name).join() !== [...this.buttons.keys()].join()) {
        this.buttons.forEach((button) => button.remove());
        this.buttons = new Map(tools.map(({ name }) => [name, add(this.bar, "button", { textContent: name })]));
      }
      return tools.flatMap((tool) => {
        const button = this.buttons.get(tool.name), item = { ...tool, ref: tool.name, kind: "tool" };
        Object.assign(button, { className: tool.key === "<help>" ? "urgent" : "", onclick: (event) => pressed(item, event) });
        button.style.visibility = tool.absent ? "hidden" : "";
        return tool.absent ? [] : [{ ...item, box: button.getBoundingClientRect() }];
      });
    }

    cover(items) {
      this.coverLayer.replaceChildren();
      this.covers = items.map(({ name, mark, kind }) => add(this.coverLayer, "div", {
        className: `cover ${mark ? "marked" : ""} ${kind === "tool" ? "tool" : ""}`, textContent: mark ?? name,
      }));
    }

    place(boxes) {
      boxes.forEach((box, place) => {
        const cover = this.covers[place];
        cover.hidden = !box;
        if (!box) return;
        const letters = Math.max(11, Math.min(0.55 * box.height, (1.4 * box.width) / cover.textContent.length, 64));
        const sizes = { left: box.x, top: box.y, width: box.width, height: box.height, fontSize: letters };
        for (const [name, pixels] of Object.entries(sizes)) cover.style[name] = `${pixels}px`;
      });
    }
  };
})();
