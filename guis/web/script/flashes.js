// Plays flashes on animation frames. Each keeps its place in time: a late one is cut short, and one whose time is over
// is missed. `setLit(flash, on)` draws it, and returns false if it is for another page.
(() => {
  "use strict";
  (globalThis.craniuxParts ??= {}).Flashes = class {
    waiting = [];
    lit = [];
    drawn = [];
    probes = [];
    freeAt = 0;
    lastFrame = 0;
    frameMs = 1000 / 60;

    constructor(send, setLit) {
      Object.assign(this, { send, setLit });
    }

    schedule({ schedule, flashes }) {
      const origin = Math.max(this.freeAt, this.lastFrame + 2 * this.frameMs, performance.now());
      flashes.forEach((flash, item) => {
        const start = origin + 1000 * flash.start;
        this.freeAt = start + 1000 * flash.duration;
        this.waiting.push({ ...flash, schedule, item, start, end: this.freeAt });
      });
    }

    cancel() {
      [this.waiting, this.freeAt] = [[], 0];
    }

    probeClock() {
      this.send({ type: "clock", sent: performance.now() });
    }

    clock({ sent, now }) {
      const received = performance.now();
      this.probes = [...this.probes.slice(-19), { trip: received - sent, offset: now - (sent + received) / 2 }];
      if (this.probes.length < 8) this.probeClock();
    }

    // In the server's time, by the quickest of the last round trips.
    report({ schedule, item }, time, missed) {
      const best = this.probes.reduce((one, other) => (other.trip < one.trip ? other : one), this.probes[0]);
      this.send({ type: "onset", schedule, item, time: time + (best?.offset ?? 0), missed: missed || !best });
    }

    onFrame(time) {
      // What the last frame drew has gone to the screen by the start of this one.
      this.drawn.splice(0).forEach((flash) => this.report(flash, time, false));
      if (time - this.lastFrame < 2 * this.frameMs) this.frameMs += 0.05 * (time - this.lastFrame - this.frameMs);
      this.lastFrame = time;
      const middle = time + this.frameMs / 2;
      this.lit.filter((flash) => flash.end <= middle).forEach((flash) => this.setLit(flash, false));
      this.lit = this.lit.filter((flash) => flash.end > middle);
      while (this.waiting.length && this.waiting[0].start <= middle) {
        const flash = this.waiting.shift();
        if (flash.end <= middle || !this.setLit(flash, true)) {
          this.report(flash, time, true);
        } else {
          this.lit.push(flash);
          this.drawn.push(flash);
        }
      }
    }
  };
})();
