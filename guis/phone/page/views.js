// Draws each part of the service's state. Nothing here knows a device, and all text goes in as text.
export const byId = (id) => document.getElementById(id);
export const chosenRuns = new Set();

export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) made[name] = value;
    else made.setAttribute(name, value);
  }
  made.append(...children);
  return made;
}

// Focus stays where it was, so that a screen reader or a switch keeps its place.
function fill(id, children) {
  const focused = document.activeElement?.id;
  byId(id).replaceChildren(...children);
  if (focused && document.activeElement?.id !== focused) byId(focused)?.focus({ preventScroll: true });
}

const percent = (share) => `${Math.round(100 * share)}%`;
const option = (role, id, title, checked, onclick) => element("button", { role, id, "aria-checked": checked, onclick }, title);

// A round step: a twentieth of the range, or a tenth of the value where the range spans decades or is open.
function stepOf({ minimum, maximum, value, type }) {
  const even = minimum !== null && maximum !== null && (minimum <= 0 || maximum <= 20 * minimum);
  const rough = (even ? (maximum - minimum) / 20 : Math.abs(value) / 10) || 1;
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((each) => each * decade >= rough * 0.999);
  return type === "int" ? Math.max(1, Math.round(step)) : step;
}

function field(group, declared, request) {
  const { key, value, type, unit, choices } = declared;
  const title = declared.name.replace(/_seconds$/, "").replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());
  const set = (value) => request({ type: "set", owner: group.owner, key, value });
  let control;
  if (choices.length) {
    const options = choices.map((each) => option("radio", `${key}=${each}`, `${each}`, each === value, () => set(each)));
    control = element("div", { role: "radiogroup", "aria-label": title }, ...options);
  } else if (type === "bool") {
    control = option("switch", key, title, value, () => set(!value));
  } else if (type === "str") {
    control = element("input", { id: key, "aria-label": title, value: value ?? "", onchange: (event) => set(event.target.value) });
  } else {
    const stepper = (sign, word, symbol) => element("button", {
      id: `${key}${symbol}`,
      "aria-label": `${word} ${title.toLowerCase()}, now ${value ?? "automatic"} ${unit}`.trim(),
      onclick() {
        const next = Number(((value ?? 0) + sign * stepOf(declared)).toPrecision(10));
        set(Math.min(declared.maximum ?? Infinity, Math.max(declared.minimum ?? -Infinity, next)));
      },
    }, symbol);
    const shown = element("output", { id: key }, `${value ?? "auto"} ${unit}`.trim());
    control = element("div", { class: "stepper" }, stepper(-1, "Lower", "−"), shown, stepper(1, "Raise", "+"));
  }
  const about = [element("strong", {}, title), element("small", {}, declared.help)];
  return element("div", { class: "field", role: "group", "aria-label": `${group.title}: ${title}` }, ...about, control);
}

export const views = {
  stopped: (stopped) => { byId("start").hidden = !stopped; },
  notice: (text) => { byId("notice").textContent = text; },
  problems: (texts) => fill("problems", texts.map((text) => element("li", {}, text))),

  devices: (sides, request) => fill("devices", Object.entries(sides).flatMap(([side, { chosen, choices }]) => {
    const all = side === "output" ? [...choices, { name: "", title: "Nothing", plugged: true }] : choices;
    const options = all.map(({ name, title, plugged }) => option(
      "radio", `${side}=${name}`, plugged ? title : `${title} (unplugged)`, name === chosen,
      () => request({ type: "choose", side, name }),
    ));
    const heading = side === "input" ? "Input" : "Output";
    const group = element("div", { role: "radiogroup", "aria-label": heading }, ...options);
    return [element("h2", {}, heading), all.length ? group : element("p", {}, "None is plugged in.")];
  })),

  settings: (groups, request) => fill("fields", groups.filter((group) => group.fields.length).flatMap((group) => [
    element("h2", {}, group.title), ...group.fields.map((declared) => field(group, declared, request)),
  ])),

  activity(activity) {
    byId("doing").textContent = activity?.text ?? "";
    byId("cancel").hidden = !activity?.prompting;
    byId("progress").value = activity?.fraction ?? 0;
  },

  decoder({ accuracy, held_back: heldBack }) {
    const inUse = accuracy === null ? "There is no decoder yet." : `The decoder in use scored ${percent(accuracy)} in training.`;
    byId("decoder").textContent = inUse + (heldBack === null ? "" : ` One that scored ${percent(heldBack)} is held back.`);
    byId("accept").hidden = heldBack === null;
  },

  runs(runs) {
    for (const run of chosenRuns) if (!runs.some((each) => each.run === run)) chosenRuns.delete(run);
    const options = [...runs].reverse().map(({ run, time, purpose }) => option(
      "checkbox", `run=${run}`, `${time.slice(0, 16).replace("T", " ")} ${purpose}`, chosenRuns.has(run),
      () => { chosenRuns.delete(run) || chosenRuns.add(run); views.runs(runs); },
    ));
    fill("runs", runs.length ? options : [element("p", {}, "None yet.")]);
  },

  days(days) {
    const rows = [...days].reverse().map(({ day, accuracy }) => element(
      "tr", {}, element("th", { scope: "row" }, day), element("td", {}, percent(accuracy)),
      element("td", { "aria-hidden": true }, element("meter", { value: accuracy })),
    ));
    const table = element("table", { "aria-label": "Accuracy by day" }, ...rows);
    fill("days", [days.length ? table : element("p", {}, "Run a test, under Train, to see it here.")]);
  },

  live({ hand, signal, intent }) {
    [byId("hand").textContent, byId("signal").textContent] = [`Hand: ${hand}`, `Signal: ${signal}`];
    Object.assign(byId("intent"), { hidden: intent === null, value: intent ?? 0 });
  },

  // Only the lab can undo it. So it takes a second press after a moment of none, which no bounce or tremor gives.
  phones: (phones, request) => fill("phones", phones.map(({ id, name, paired }) => {
    const title = `Unpair ${name} (${paired})`;
    let pressedAt = -Infinity, timer = null;
    return element("button", {
      id: `phone=${id}`,
      "data-no-scan": "",
      onclick({ target }) {
        const waited = performance.now() - pressedAt;
        if (waited > 1500 && waited < 8000) return request({ type: "revoke", phone: id });
        [pressedAt, target.textContent] = [performance.now(), `Wait two seconds, and press again to unpair ${name}`];
        clearTimeout(timer);
        timer = setTimeout(() => { target.textContent = title; }, 8000);
      },
    }, title);
  })),
};
