// Finds what can be chosen in one document, and does it. An item's `kind` is click, text, list, up or down.
(() => {
  "use strict";
  const parts = (globalThis.craniuxParts ??= {});
  const TAGGED = "[data-bci], [data-bci-key], [data-bci-command]";
  const ROLES = ["button", "link", "checkbox", "radio", "switch", "tab", "menuitem", "option"];
  const CLICKED = [
    "a[href], button, summary, label, [onclick]",
    ...["button", "submit", "image", "reset", "checkbox", "radio"].map((type) => `input[type=${type}]`),
    ...ROLES.map((role) => `[role=${role}]`),
  ].join();
  const FILLED = "input:not([type=file], [type=color], [readonly]), textarea:not([readonly]), select, " +
    "[contenteditable]:not([contenteditable=false])";
  const LONGEST_NAME = 80, LONGEST_VALUE = 20000, MOST_OPTIONS = 1000, SHADOWS_MS = 2000, ARROW = 44;

  const EXAMPLES = { date: "2030-12-31", time: "18:30", "datetime-local": "2030-12-31T18:30", month: "2030-12", week: "2030-W52", number: "12.5" };

  const serials = new WeakMap(), pointers = new WeakMap();
  let count = 0, roots = [], pointed = [], rootsAt = -Infinity;

  function refOf(element, kind) {
    if (!serials.has(element)) serials.set(element, ++count);
    return `${serials.get(element)} ${kind}`;
  }

  function shortened(text) {
    return [...text.slice(0, 1000).toWellFormed().replace(/[\s\0-\x1f]+/g, " ").trim()].slice(0, LONGEST_NAME).join("");
  }

  // Styles are slow to ask for, so each element is asked once.
  function hasPointer(element) {
    if (element && !pointers.has(element)) pointers.set(element, getComputedStyle(element).cursor === "pointer");
    return pointers.get(element);
  }

  // What only its cursor shows to be a button.
  function isPointed(element) {
    const known = `${CLICKED}, ${FILLED}`;
    return hasPointer(element) && !hasPointer(element.parentElement) && !element.closest(known) && !element.querySelector(known);
  }

  function findAll(selector) {
    if (performance.now() > rootsAt + SHADOWS_MS) {
      [roots, pointed, rootsAt] = [[document], null, performance.now()];
      for (const root of roots) {
        for (const each of root.querySelectorAll("*")) if (each.shadowRoot && !isLayer(each)) roots.push(each.shadowRoot);
      }
    }
    return roots.flatMap((root) => [...root.querySelectorAll(selector)]);
  }

  const isLayer = (element) => element.localName === "craniux-layer";
  const topAt = (root, x, y) => root.elementsFromPoint(x, y).find((each) => !isLayer(each));

  // The part that is in view, or null. A link that runs over two lines has nothing in the middle of its whole box.
  function seenBox(element) {
    for (const { left, top, right, bottom } of element.getClientRects()) {
      const [x, y] = [Math.max(left, 0), Math.max(top, 0)];
      const [width, height] = [Math.min(right, innerWidth) - x, Math.min(bottom, innerHeight) - y];
      const found = width > 3 && height > 3 && topAt(element.getRootNode(), x + width / 2, y + height / 2);
      if (found && element.contains(found)) return { x, y, width, height };
    }
    return null;
  }

  function kindOf(element) {
    if (element.matches("select")) return "list";
    if (element === document.body && element.isContentEditable) return "text";
    return element.matches(FILLED) && !element.matches(CLICKED.replace("[onclick]", "a")) ? "text" : "click";
  }

  function nameOf(element, kind, tagged) {
    const label = element.labels?.[0]?.cloneNode(true);
    label?.querySelectorAll("select, textarea").forEach((each) => each.remove());
    const own = kind === "click" ? [element.innerText, element.alt, element.value] : [element.placeholder];
    const names = [tagged && element.dataset.bci, element.ariaLabel, label?.textContent, ...own, element.title];
    const more = [element.querySelector("img")?.alt, element.getAttribute("name"), element.localName];
    return shortened([...names, ...more].find((each) => typeof each === "string" && each.trim()));
  }

  function isOffered(element, { anySite }) {
    // A label stands in for a box that its page has hidden.
    if (element.matches("label")) return element.control?.matches(CLICKED) && !seenBox(element.control);
    if (element.matches("img")) return !element.closest(CLICKED);
    if (!element.matches("a[href]")) return true;
    return anySite ? /^(https?|javascript):$/.test(element.protocol) : element.origin === location.origin;
  }

  // Panels that scroll by themselves, as far as they lie under a grid of points.
  function panels() {
    const found = new Set(), tried = new Set([document.documentElement, document.scrollingElement]);
    for (let place = 0; place < 80; place++) {
      let element = topAt(document, ((place % 10) + 0.5) * innerWidth / 10, (Math.floor(place / 10) + 0.5) * innerHeight / 8);
      for (; element && !tried.has(element); element = element.parentElement) {
        tried.add(element);
        const overflows = element.scrollHeight > element.clientHeight + 4 && element.clientHeight > ARROW;
        if (overflows && /auto|scroll/.test(getComputedStyle(element).overflowY)) found.add(element);
      }
    }
    return [...found];
  }

  function ways(panel) {
    return { up: panel.scrollTop > 1, down: panel.scrollTop + panel.clientHeight < panel.scrollHeight - 2 };
  }

  function arrows(panel, { right, top, bottom }, title) {
    const x = Math.min(right, innerWidth) - ARROW - 4;
    const heights = { up: Math.max(top, 0) + 4, down: Math.min(bottom, innerHeight - parts.barHeight) - ARROW - 4 };
    return ["up", "down"].filter((kind) => ways(panel)[kind]).map((kind) => ({
      element: panel, kind, ref: refOf(panel, kind), name: `${title} ${kind}`, mark: kind === "up" ? "▲" : "▼",
      box: { x, y: heights[kind], width: ARROW, height: ARROW },
    }));
  }

  // With `anySite`, no attribute of the page gives an item a key or a command, and fields can be filled.
  function findItems(options = {}) {
    let elements = options.anySite ? [] : findAll(TAGGED);
    const tagged = elements.length > 0;
    if (!tagged) elements = findAll(`${CLICKED}, ${options.anySite ? FILLED : "img"}`);
    if (options.anySite) {
      pointed ??= roots.flatMap((root) => [...root.querySelectorAll("*")].filter(isPointed));
      elements = [...new Set([...elements, ...pointed, ...(document.designMode === "on" ? [document.body] : [])])];
    }
    const items = elements.flatMap((element) => {
      const box = !element.matches(":disabled") && seenBox(element);
      if (!box || !(tagged || isOffered(element, options))) return [];
      const kind = tagged ? "click" : kindOf(element);
      const item = { element, kind, ref: refOf(element, kind), name: nameOf(element, kind, tagged), box };
      if (!tagged) return [item];
      const device = element.closest("[data-bci-device]")?.dataset.bciDevice ?? "home";
      return [{ ...item, key: element.dataset.bciKey ?? "", command: element.dataset.bciCommand ?? "", device }];
    });
    const scrolled = panels().flatMap((panel) => arrows(panel, panel.getBoundingClientRect(), "Panel"));
    const whole = options.inFrame ? arrows(document.scrollingElement, { right: innerWidth, top: 0, bottom: innerHeight }, "Frame") : [];
    return [...scrolled, ...whole, ...items];
  }

  // What the keyboard or the list must know of a field.
  function describeField({ element, kind, name }) {
    if (kind === "list") {
      const options = [...element.options].filter((each) => !each.disabled && !each.hidden).slice(0, MOST_OPTIONS);
      return { kind, name, options: options.map((each) => [each.index, shortened(each.text) || "(empty)", each.selected]) };
    }
    const secret = element.type === "password", sentences = !element.matches("input");
    const text = secret ? "" : (element.value ?? element.innerText).slice(0, LONGEST_VALUE).toWellFormed();
    const example = EXAMPLES[element.type];
    return { kind, name: example ? `${name}, as in ${example}` : name, text, secret, sentences };
  }

  // Why a field would drop or cut this text, if it would.
  function refusalOf({ element, name }, text) {
    if (element.maxLength >= 0 && text.length > element.maxLength) return `${name} takes at most ${element.maxLength} characters.`;
    if (!EXAMPLES[element.type] || !text) return "";
    const trial = Object.assign(element.cloneNode(), { value: text });
    return trial.value ? "" : `${name} must be written as in ${EXAMPLES[element.type]}`;
  }

  function fill(element, text, submit) {
    element.focus();
    if (element.isContentEditable) {
      // What is only added to keeps its formatting.
      const before = element.innerText, isAdded = text.startsWith(before);
      getSelection().selectAllChildren(element);
      if (isAdded) getSelection().collapseToEnd();
      if (text !== before) document.execCommand("insertText", false, isAdded ? text.slice(before.length) : text);
    } else {
      element.value = text;
      for (const type of ["input", "change"]) element.dispatchEvent(new Event(type, { bubbles: true }));
    }
    const enter = { key: "Enter", code: "Enter", keyCode: 13, bubbles: true, cancelable: true };
    if (submit && element.dispatchEvent(new KeyboardEvent("keydown", enter))) {
      element.dispatchEvent(new KeyboardEvent("keyup", enter));
      if (element.form) HTMLFormElement.prototype.requestSubmit.call(element.form);
    }
  }

  function click(element) {
    // A browser opens no new tab without a click by hand.
    const frames = [...document.querySelectorAll("iframe, frame")].map(({ name }) => name);
    for (const each of [element, element.form, document.querySelector("base")]) {
      const target = each?.getAttribute("target"), isHere = /^_(self|parent|top)$/i.test(target) || frames.includes(target);
      if (target && !isHere && (window === top || target === "_blank")) each.setAttribute("target", "_top");
    }
    const how = { bubbles: true, cancelable: true, composed: true, view: window };
    for (const type of ["pointerdown", "mousedown", "pointerup", "mouseup", "click"]) {
      element.dispatchEvent(new (type.startsWith("pointer") ? PointerEvent : MouseEvent)(type, how));
    }
  }

  // `answer` is for the question that this will raise.
  function act({ element, kind }, { text, option, submit, answer } = {}) {
    dispatchEvent(new CustomEvent("craniux-answer", { detail: JSON.stringify(answer ?? null) }));
    if (kind === "click") click(element);
    else if (kind === "text") fill(element, text, submit);
    else if (kind === "list") {
      element.options[option].selected = !(element.multiple && element.options[option].selected);
      for (const type of ["input", "change"]) element.dispatchEvent(new Event(type, { bubbles: true }));
    } else element.scrollBy({ top: (kind === "up" ? -0.75 : 0.75) * element.clientHeight, behavior: "instant" });
    setTimeout(() => dispatchEvent(new CustomEvent("craniux-answer", { detail: "null" })), 1000);
  }

  Object.assign(parts, { findItems, describeField, refusalOf, act, seenBox, shortened, ways, barHeight: 0 });
})();
