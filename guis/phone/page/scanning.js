// For one switch: a highlight steps through the buttons, and Space or Enter presses the one that it is on.
// Every third step is Stop, so that it is never more than three seconds away.
const STEP_MS = 1200, STEPS_TO_STOP = 3;
let timer = null, place = -1, steps = 0, current = null;

function step() {
  const stop = document.getElementById("stop");
  const others = [...document.querySelectorAll("button:enabled")].filter((each) => each !== stop && each.offsetParent);
  steps = (steps + 1) % STEPS_TO_STOP;
  const toStop = !stop.disabled && (steps === 0 || !others.length);
  if (!toStop) place = (place + 1) % Math.max(1, others.length);
  current?.classList.remove("scanned");
  current = toStop ? stop : others[place];
  current?.classList.add("scanned");
  current?.focus();
}

addEventListener("keydown", (event) => {
  if (timer === null || ![" ", "Enter"].includes(event.key)) return;
  event.preventDefault();
  if (event.repeat) return;
  (current?.isConnected ? current : document.activeElement)?.click();
  // Stay a while, for a second press.
  setScanning(timer !== null);
});
addEventListener("keyup", (event) => timer !== null && event.key === " " && event.preventDefault());

export function setScanning(on) {
  clearInterval(timer);
  timer = on ? setInterval(step, STEP_MS) : null;
  if (!on) current?.classList.remove("scanned");
}
