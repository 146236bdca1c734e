"""Gives each block the verdicts on its source's channels."""

import math
from collections.abc import Iterable

import numpy as np

from craniux.electrodes import measuring, rules, tables
from craniux.electrodes.limits import NEVER, Montage, caveat_for, kind_of, montage_of
from craniux.electrodes.measuring import HOP_SECONDS, HOPS
from craniux.engine import verdicts
from craniux.engine.block import Array, Block
from craniux.engine.roles import Acquisition
from craniux.messages.levels import MEASURES, LevelReading, TrainedLevels
from craniux.numerics.cores import share_out, usable_cores
from craniux.signals import Signal, channel_key

# A fault stands this long after it was last seen, so that filters and windows of up to a second are clear of it.
HOLD_SECONDS = 1.0
# An electrode that pops twice within this long will pop again, so its verdict then stands for as long.
_POPPING_SECONDS = 3.0
_FASTEST_JUDGED_HZ = 1000.0
# Fewer take less time than waking a core does.
_VALUES_A_CORE = 60_000
_FLAT_SECONDS, _FEWEST_FLAT_ROWS = 0.1, 24
# Beyond any electrode's offset, a constant is the amplifier's rail.
_RAIL_MICROVOLTS = 50_000.0
_HOPS_TO_A_READING, _HOPS_TO_PROVE_GOOD = 8, 16
# Fewer units than this may all be silent for a second.
_SMALLEST_ARRAY, _FLAT_SLOW_ROWS = 8, 100
_WORDS = {
    tables.FLAT: verdicts.FLAT,
    tables.RAILED: verdicts.RAILED,
    tables.SWAMPED: verdicts.MAINS,
    tables.BRIDGED: verdicts.BRIDGED,
    tables.QUIET: verdicts.QUIET,
    tables.DETACHED: verdicts.DETACHED,
    tables.LOUD: verdicts.LOUD,
    tables.POPPING: verdicts.POPPING,
    tables.HUMMING: verdicts.MAINS,
    tables.JOINED: verdicts.BRIDGED,
    tables.WEAKER: verdicts.WEAKER,
    tables.STRONGER: verdicts.STRONGER,
}
_USUAL_FROM_TRAINING = (
    (tables.USUAL_LEVEL, tables.AT_LEVEL),
    (tables.USUAL_LIKENESS, tables.AT_LIKENESS),
    (tables.USUAL_COLOUR, tables.AT_COLOUR),
)
_DEAD = (tables.FLAT, tables.RAILED, tables.QUIET, tables.DETACHED)


class SampleJudge:
    """Judges samples over time. `codes` holds what is wrong with each channel, as in `tables`."""

    def __init__(self, signal: Signal, montage: Montage) -> None:
        count = signal.size
        self._montage = montage
        # Every nth sample of a fast signal gives its levels and its mains as well, and keeps the judge cheap.
        self._stride = max(1, int(signal.rate / _FASTEST_JUDGED_HZ))
        self._rate = signal.rate / self._stride
        self._hop_rows = round(HOP_SECONDS * self._rate)
        self._flat_rows = max(_FEWEST_FLAT_ROWS, round(_FLAT_SECONDS * self._rate))
        self._sections = measuring.design_filters(self._rate)
        self._room_for_pops, self._cores = measuring.room_for_pops(self._hop_rows, count), usable_cores()
        self._memory, self._proven = np.zeros((tables.MEMORY_ROWS, count)), np.zeros(count, bool)
        self.levels, self._trained = np.full((2, len(MEASURES), count), np.nan)
        self._found, self._partners = np.zeros(count, np.int8), np.zeros(count, np.int64)
        self.left_out = ~montage.judged
        self.reading: Array | None = None
        self.begin_afresh()

    def begin_afresh(self) -> None:
        count = len(self._found)
        self._states = np.zeros((len(self._sections), 2, count))
        self._kept, self._sketches = np.zeros((7, count)), np.zeros((2, measuring.SKETCH_LENGTH, count))
        self._hops = np.zeros((HOPS, 8, count))
        self._pop_limits = np.full(count, NEVER)
        self._seen = self._phase = 0
        self._popped_at, self._popping_until = np.full(count, -np.inf), np.zeros(count)
        self._seen_at, self._good_hops = np.zeros(count), np.zeros(count, np.int64)
        self.codes, self._still = np.zeros(count, np.int8), np.zeros(count, bool)
        self._any_code, self._broken = False, True
        self._begin_hop()

    @property
    def has_judged(self) -> bool:
        return self._seen >= HOPS * self._hop_rows

    def note_break(self) -> None:
        """The next sample does not follow the last, so the step between them is no pop."""
        self._broken = True

    def compare_with(self, trained: Array | None, forget: bool) -> None:
        """What was usual in training outlasts it unless `forget`, so that a renewal takes no dead channel for good."""
        self._trained = np.full_like(self._trained, np.nan) if trained is None else trained
        self._memory[: tables.USUAL_NEAREST] = 0
        for row, measure in _USUAL_FROM_TRAINING:
            known = self._trained[measure]
            self._memory[row] = np.where(np.isfinite(known), known, 0 if forget else self._memory[row])

    def dropped(self) -> Array:
        """Which unusable channels a decoder may have relied on: those good in training, or dead after being good."""
        if np.isfinite(self._trained).any():
            return np.asarray(np.isfinite(self._trained[tables.AT_LEVEL]))
        return np.asarray(self._proven & np.isin(self.codes, _DEAD))

    def take(self, raw: Array) -> bool:
        """True if the codes have changed."""
        if self._stride > 1:
            raw, self._phase = raw[self._phase :: self._stride], (self._phase - len(raw)) % self._stride
        rows = raw.astype(np.float64, order="C")
        if self._broken and len(rows):
            self._anchor_at(rows[0])
        changed = False
        while len(rows):
            room = self._hop_rows - self._seen % self._hop_rows
            piece, rows = rows[:room], rows[room:]
            urgent = self._measure(piece)
            self._seen += len(piece)
            if len(piece) == room:
                changed |= self._end_hop(urgent)
            elif urgent:
                changed |= self._take_findings(np.zeros_like(self._found), whole=False)
        return changed

    def _measure(self, rows: Array) -> bool:
        """True if a channel has just popped or gone flat."""
        montage, pops = self._montage, self._room_for_pops
        design = (montage.scales, self._pop_limits, montage.common, self._sections)
        state = (self._states, self._kept, self._hop, self._sketches, self._seen, self._hop_rows, self._flat_rows)
        cores = min(self._cores, 1 + rows.size // _VALUES_A_CORE)
        share_out(cores, measuring.measure, rows, *design, *state, *pops)
        return any(pops[2].tobytes()) and measuring.find_pops(len(rows), montage.common, self._kept, *pops)

    def _anchor_at(self, row: Array) -> None:
        first = np.nan_to_num(row * self._montage.scales, posinf=0, neginf=0).clip(-1e12, 1e12)
        self._kept[measuring.ANCHOR] += first - self._kept[measuring.LAST]
        self._kept[measuring.LAST], self._broken = first, False

    def _begin_hop(self) -> None:
        self._hop = self._hops[self._seen // self._hop_rows % HOPS]
        self._hop.fill(0)
        self._hop[measuring.HIGHEST], self._hop[measuring.LOWEST] = -np.inf, np.inf

    def _end_hop(self, urgent: bool) -> bool:
        number, montage, found = self._seen // self._hop_rows, self._montage, self._found
        if number >= HOPS:
            self._pop_limits = montage.limits[rules.POP_LIMIT]
            measures = (self._hops, (number - 1) % HOPS, self._hop_rows, self._sketches)
            expected = (montage.limits, montage.peers & ~self.left_out, self._trained, self._memory)
            rules.find_faults(*measures, *expected, self.levels, self._partners, self.codes, found)
            if number < 2 * HOPS and not self._proven.any():
                # The notches ring at first. Were that taken as usual, all that follows would seem faint.
                self._memory[tables.USUAL_RHYTHMS] = 0
        else:
            found.fill(tables.GOOD)
        changed = (urgent or self._any_code or found.any()) and self._take_findings(found, whole=True)
        if number % _HOPS_TO_A_READING == 0:
            usable = ~self.left_out & ((self.codes == tables.GOOD) | (self.codes > tables.POPPING))
            self._good_hops = (self._good_hops + _HOPS_TO_A_READING) * usable
            self._proven |= self._good_hops >= _HOPS_TO_PROVE_GOOD
            self.reading = np.where(usable, self.levels, np.nan).astype(np.float32)
        self._begin_hop()
        return bool(changed) or number == HOPS

    def _take_findings(self, found: Array, whole: bool) -> bool:
        """Add what needs no window, and hold each fault. `whole` if `found` is of a window that has just ended."""
        kept, codes, now = self._kept, self.codes, self._seen / self._rate
        unchanged, was_still = kept[measuring.UNCHANGED], self._still
        self._still = still = unchanged >= self._flat_rows
        # A signal that is held again and again is clipped. One that is held once has gone flat.
        again = (codes == tables.RAILED) | ((codes == tables.FLAT) & ~was_still)
        found[(found == tables.RAILED) & (unchanged > 0) & ~again] = tables.GOOD
        popped = (kept[measuring.POPPED] > 0) & (found != tables.SWAMPED)
        if popped.any():
            since = now - self._popped_at
            self._popping_until[popped & (since > HOLD_SECONDS / 2) & (since < _POPPING_SECONDS)] = (
                now + _POPPING_SECONDS
            )
            self._popped_at[popped], found[popped] = now, tables.POPPING
        at_rail = (again & (unchanged < HOPS * self._hop_rows)) | (np.abs(kept[measuring.LAST]) >= _RAIL_MICROVOLTS)
        found[still] = np.where(at_rail[still], tables.RAILED, tables.FLAT)
        found[self.left_out] = tables.GOOD
        kept[measuring.POPPED] = 0
        age = now - self._seen_at
        faulty = (found > tables.GOOD) & (found <= tables.POPPING)
        recent = (age < HOLD_SECONDS) | (now < self._popping_until)
        held = (codes > tables.GOOD) & (codes <= tables.POPPING) & recent & ~self.left_out
        # A fault's start and end look like other faults, so its name stays unless the new one is plainer or lasts.
        hisses = self._hop[measuring.HISS] * 2 > self._hops[:, measuring.HISS].mean(axis=0)
        lasting = (codes == tables.POPPING) & ((found != tables.LOUD) | (hisses & (age > 2 * HOP_SECONDS)))
        renamed = faulty & (~held | still | (found == tables.SWAMPED) | lasting | (age > 0.75 * HOLD_SECONDS))
        new = np.where(renamed | (whole & ~held), found, codes)
        self._seen_at[faulty & (new == found)] = now
        self.codes, self._any_code = new, bool(new.any())
        return not np.array_equal(new, codes)

    def hold(self, codes: Array) -> None:
        """Take over faults that an earlier judge had found, until they are confirmed or run out."""
        self.codes, self._any_code, self._proven = codes.astype(np.int8), bool(codes.any()), self._proven | (codes > 0)


class CountJudge:
    """Judges spike counts and other slow values. One that stands still may be a silent unit; all at once are not."""

    def __init__(self, signal: Signal) -> None:
        self._is_array = signal.size >= _SMALLEST_ARRAY
        self._flat_rows = math.ceil(signal.rate if self._is_array else max(signal.rate, _FLAT_SLOW_ROWS))
        self.left_out = np.zeros(signal.size, bool)
        self.reading: Array | None = None
        self.begin_afresh()

    def begin_afresh(self) -> None:
        self.codes = np.zeros(len(self.left_out), np.int8)
        self._last: Array | None = None
        self._unchanged, self.has_judged = 0, False

    def note_break(self) -> None:
        pass

    def compare_with(self, trained: Array | None, forget: bool) -> None:
        pass

    def hold(self, codes: Array) -> None:
        self._unchanged = self._flat_rows * bool(codes.any())

    def dropped(self) -> Array:
        return np.full(len(self.codes), self._is_array and self.has_judged)

    def take(self, raw: Array) -> bool:
        moved = bool((raw != (raw[0] if self._last is None else self._last)).any())
        before = (self.has_judged, self.codes.any())
        self._last, self._unchanged = raw[-1].copy(), 0 if moved else self._unchanged + len(raw)
        self.has_judged = self.has_judged or moved
        self.codes = (~self.left_out * (self._unchanged >= self._flat_rows) * tables.FLAT).astype(np.int8)
        return before != (self.has_judged, self.codes.any())


class ElectrodeJudge:
    """The verdicts on one source. `report` is the newest, and is a new object whenever anything in it has changed."""

    def __init__(self, source: Acquisition, signal: Signal) -> None:
        self.source, self._signal, self.channels = source, signal, signal.channels
        # `caveat` is a warning that is yet to be given.
        self.kind = self.caveat = ""
        self._judge: SampleJudge | CountJudge | None = None
        self._not_judged = np.zeros(signal.size, bool)
        self._choices: tuple[object, ...] = ()
        self._inherited = np.zeros(signal.size, np.int8)
        self.trained: TrainedLevels | None = None
        self.report = verdicts.Report()

    def _start(self, raw: Array) -> None:
        self.kind = kind_of(self.source, self._signal, raw)
        self.caveat = caveat_for(self.source, self._signal, raw, self.kind)
        if self.kind == "counts":
            self._judge = CountJudge(self._signal)
        elif self.kind != "none":
            self._judge = SampleJudge(self._signal, montage_of(self.source, self._signal, self.kind))
        if self._judge:
            self._not_judged = self._judge.left_out.copy()
            self._judge.hold(self._inherited)

    @property
    def codes(self) -> Array:
        return self._judge.codes if self._judge else self._inherited

    def inherit(self, codes: Array) -> None:
        """After a restart, what was wrong stays wrong until there is enough new signal to judge."""
        if codes.shape == self._inherited.shape:
            self._inherited = codes

    def note_break(self) -> None:
        if self._judge:
            self._judge.note_break()

    def compare_with(self, trained: TrainedLevels | None) -> None:
        self.trained, self._choices = trained, ()

    def judge(self, block: Block) -> None:
        if not self.kind:
            self._start(block.signal)
        source, judge = self.source, self._judge
        changed = (choices := (source.exclude, source.trusted_channels, source.compare_with_training)) != self._choices
        if changed:
            self._choices = (list(source.exclude), list(source.trusted_channels), choices[2])
            self._take_choices()
        if judge:
            if block.invalid == "gap":
                judge.note_break()
            if block.markers and block.index and any(marker.kind == "file" for marker in block.markers):
                judge.begin_afresh()
                changed = True
            changed = judge.take(block.signal) or changed
        if changed and (report := self._make_report()) != self.report:
            self.report = report

    def take_reading(self) -> LevelReading | None:
        """About once a second: the levels of the usable channels, for models to store."""
        if not self._judge or self._judge.reading is None:
            return None
        reading, self._judge.reading = self._judge.reading, None
        return LevelReading(list(self._signal.channels), reading)

    def _mask(self, names: Iterable[str]) -> Array:
        mask = np.zeros(self._signal.size, bool)
        mask[self._signal.pick(list(names))] = True
        return mask

    def _take_choices(self) -> None:
        if not (judge := self._judge):
            return
        judge.left_out = self._not_judged | self._mask([*self.source.exclude, *self.source.trusted_channels])
        judge.codes[judge.left_out] = tables.GOOD
        table = None
        if self.trained and self.source.compare_with_training:
            columns = dict(zip(map(channel_key, self.trained.channels), self.trained.values.T, strict=True))
            unknown = np.full(len(self.trained.values), np.nan)
            rows = [columns.get(channel_key(name), unknown) for name in self._signal.channels]
            table = np.ascontiguousarray(np.transpose(rows), np.float64)
        judge.compare_with(table, forget=not self.source.compare_with_training)

    def _make_report(self) -> verdicts.Report:
        names, codes, excluded = self._signal.channels, self.codes, self._mask(self.source.exclude)
        unusable = excluded | ((codes > tables.GOOD) & (codes <= tables.POPPING))
        dropped = unusable & self._judge.dropped() if self._judge else np.zeros_like(unusable)
        return verdicts.Report(
            {
                names[each]: verdicts.EXCLUDED if excluded[each] else _WORDS[codes[each]]
                for each in np.flatnonzero(excluded | (codes > tables.GOOD))
            },
            [names[each] for each in np.flatnonzero(unusable)],
            [names[each] for each in np.flatnonzero(dropped)],
        )

    def levels(self) -> tuple[Array, Array]:
        """Each channel's RMS above 6 Hz and that of its mains, in µV over the last second; NaN until known."""
        if isinstance(self._judge, SampleJudge) and self._judge.has_judged:
            return self._judge.levels[tables.AT_LEVEL].copy(), self._judge.levels[tables.AT_MAINS].copy()
        return np.full(self._signal.size, np.nan), np.full(self._signal.size, np.nan)

    def status(self, judging: bool = True) -> dict[str, str]:
        """Each channel's verdict. None is called good unless samples are coming, and there were enough to judge."""
        judge, names = self._judge, self._signal.channels
        plain = verdicts.GOOD if judging and judge and judge.has_judged else verdicts.UNKNOWN
        unjudged = judge.left_out.tolist() if judge else [bool(self.kind)] * len(names)
        found = {name: verdicts.NOT_JUDGED if left else plain for name, left in zip(names, unjudged, strict=True)}
        return found | self.report.verdicts
