// A dialog of the browser's own would stop the page until someone moves a mouse. This runs among the page's scripts,
// and turns each into an event. A question is answered with no; the user's yes then repeats the click that asked it.
(() => {
  "use strict";
  let answer;
  const isHeard = (detail) => !dispatchEvent(new CustomEvent("craniux-dialog", { detail, cancelable: true }));
  addEventListener("craniux-answer", ({ detail }) => (answer = JSON.parse(detail) ?? undefined));
  for (const [kind, refusal] of [["alert", undefined], ["confirm", false], ["prompt", null], ["print", undefined]]) {
    const native = window[kind];
    window[kind] = (...given) => {
      if (answer !== undefined && kind === (answer === true ? "confirm" : "prompt")) return answer;
      const detail = JSON.stringify({ kind, text: String(given[0] ?? "").slice(0, 300) });
      return isHeard(detail) ? refusal : native.apply(window, given);
    };
  }
  // A page may ask whether to leave it once someone has clicked on it by hand.
  addEventListener("beforeunload", (event) => navigator.userActivation.hasBeenActive && isHeard() && event.stopImmediatePropagation(), true);
  // The browser would block the window that a chosen button opens.
  const open = window.open;
  window.open = (...given) => {
    const isChosen = window.event?.type === "click" && !window.event.isTrusted && !navigator.userActivation.isActive;
    return given[0] && isChosen && isHeard() ? open.call(window, given[0], "_self") : open.apply(window, given);
  };
})();
