"""Steps through a session's protocol in sample time. Its orders ride the ring with a block."""

from dataclasses import dataclass, field
from typing import Any

from craniux import wire
from craniux.errors import CraniuxError, listing, unknown
from craniux.messages.blocks import Envelope, Order
from craniux.messages.inputs import CallAction, CutShort, ForgetExamples, SetParameters
from craniux.messages.status import ProtocolStatus
from craniux.messages.to_engine import Steer
from craniux.ring.protocol_history import History
from craniux.schema import EvaluationStep, Step

UNTIL_STOPPED = "stop"
# A checkpoint is never older than this.
_RECENT_SECONDS = 5.0
# Examples that are counted earlier in a step may be of the one before.
_LABEL_LAG_SECONDS = 0.5


@dataclass
class Protocol:
    """`steps` are those of the session file. `optional_roles` run another engine than the protocol was written for.

    `position` is the step that began last. Once that is done, `target` comes next, or else the one after it.
    """

    steps: list[Step] = field(default_factory=list)
    optional_roles: list[str] = field(default_factory=list)
    paced: bool = False
    # Whether someone is there to end a wait, and whether they want one before every step.
    attended: bool = False
    waits_always: bool = False
    position: int = -1
    target: int | None = None
    began: float = 0.0
    trials_before: int = 0
    trials: int = 0
    order_count: int = 0
    # Sent with every block until one has been all the way round.
    orders: list[Order] = field(default_factory=list)
    # Those of the last few seconds, each with its time.
    recent_orders: list[tuple[float, Order]] = field(default_factory=list)
    history: History = field(default_factory=History)
    observed_at: float = 0.0
    attempts: dict[int, int] = field(default_factory=dict)
    # Steps that are marked to be skipped, and were asked for all the same.
    unskipped: list[int] = field(default_factory=list)
    step_done: bool = True
    ending_early: bool = False
    waiting: bool = False
    # For the step that comes next: whether it was asked for, its wait is over, and it adds to its examples.
    jumps: bool = False
    released: bool = False
    keeps_examples: bool = False
    # Whether the subject is to rest for a baseline that no step asked for, and whether one that a step did still runs.
    resting: bool = False
    renewal_is_own: bool = False
    # Counts each step and each wait, so that a request for one does not hit the next.
    turn: int = 0
    wants_new_run: bool = False
    ended: bool = False
    # Why it waits for a choice; and why it asks the session to stop, or if it `suspends` to do that.
    trouble: str = ""
    failure: str = ""
    suspends: bool = False

    def orders_of(self, step: Step | EvaluationStep) -> list[Order]:
        """A step's changes, together for each role so that they are checked as one, and then its actions."""
        changes: dict[str, dict[str, Any]] = {}
        for key, value in step.set.items():
            role, _, name = key.partition(".")
            changes.setdefault(role, {})[name] = value
        inputs: list[tuple[str, SetParameters | CallAction]] = [
            (role, SetParameters(group))
            for role, values in changes.items()
            for group in (
                [{name: value} for name, value in values.items()] if role in self.optional_roles else [values]
            )
        ]
        for key in step.do:
            role, _, name = key.partition(".")
            keeps = self.keeps_examples and self.history.callers.get(key) == self.position
            inputs.append((role, CallAction(name, keeps_examples=keeps)))
        return [Order(role, given, role in self.optional_roles) for role, given in inputs]

    def _is_skipped(self, place: int) -> bool:
        return self.steps[place].skip and place not in self.unskipped

    @property
    def _upcoming(self) -> int:
        """The number of steps, if none is left."""
        if self.target is not None:
            return self.target
        later = range(self.position + 1, len(self.steps))
        return next((place for place in later if not self._is_skipped(place)), len(self.steps))

    @property
    def _is_attended(self) -> bool:
        return self.attended or self.waits_always

    @property
    def _looks_ahead(self) -> bool:
        """Whether what the experimenter has in mind is the step that comes next."""
        return self.jumps or (self.waiting and not self.trouble)

    @property
    def _gatherers(self) -> list[str]:
        return [self.steps[place].name for place in sorted(self.history.gathered)]

    @property
    def alarm(self) -> str:
        if not self.trouble:
            return ""
        earlier = [place for place in self.history.gathered if place < self.position]
        more = f", `repeat {self.steps[max(earlier)].name}` to gather more" if earlier else ""
        return f"{self.trouble} The protocol waits for `repeat` to try again{more}, or `next` to do without."

    @property
    def instructions(self) -> str:
        """What the subject is to read now."""
        shown = self.waiting and not self.trouble and self._upcoming < len(self.steps)
        return self.steps[self._upcoming].instructions if shown else ""

    def _waits_before(self, place: int) -> bool:
        asks = place < len(self.steps) and (self.steps[place].wait_for_me or bool(self.steps[place].instructions))
        return not self.released and (self.waits_always or (self.attended and asks))

    def advance(self, time: float) -> str | None:
        """Before a block: enter the next step if this one is done and nobody is waited for, and return its name."""
        if not self.step_done or self.waiting or not self.steps:
            return None
        self.turn += 1
        if self._waits_before(upcoming := self._upcoming):
            self.waiting = True
            return None
        self.position, self.target, self.released = upcoming, None, False
        if self.position >= len(self.steps):
            self.ended = True
            return None
        step = self.steps[self.position]
        self.began, self.trials_before, self.step_done, self.ending_early = time, self.trials, False, False
        self.wants_new_run = step.new_run
        if self.jumps:
            earlier = [each for place, each in enumerate(self.steps[: self.position]) if not self._is_skipped(place)]
            step = self.history.as_if_after(earlier, step)
        self._give(self.orders_of(step), time)
        self.history.enter(self.position, step)
        self.jumps = self.keeps_examples = False
        return step.name

    def _give(self, orders: list[Order], time: float) -> None:
        self._forget_old_orders(time)
        for order in orders:
            self.order_count += 1
            order.number = self.order_count
            self.orders = [*self.orders, order]
            self.recent_orders.append((time, order))

    def _forget_old_orders(self, time: float) -> None:
        self.recent_orders = [each for each in self.recent_orders if each[0] > time - _RECENT_SECONDS]

    def repeat_orders(self, time: float) -> None:
        """For a role that has restarted from before it had them. The others know them by their numbers."""
        self._forget_old_orders(time)
        self.orders = [order for _, order in self.recent_orders] or self.orders

    def restart_step(self) -> None:
        """After a restart has cost the step its work."""
        if 0 <= self.position < len(self.steps) and self.target is None:
            self._aim_at(self.position, released=True)

    def _aim_at(self, place: int | None, released: bool = False) -> None:
        self.target, self.released, self.step_done, self.waiting, self.trouble = place, released, True, False, ""

    # What the experimenter asks for

    def steer(self, request: Steer, time: float) -> None:
        if request.turn not in (None, self.turn):
            raise CraniuxError("The protocol has just moved on, so nothing was changed.")
        if request.move == "next":
            self.go_on(time)
        elif request.move == "repeat":
            self.go_to(request.step, request.afresh, time)
        elif not self.paced:
            raise CraniuxError("An unpaced session waits for nobody. Run it without --fast.")
        else:
            self.waits_always = request.move == "wait for me"

    def _require_steps(self) -> None:
        if not self.steps:
            raise CraniuxError("This session has no protocol, so there is no step to go to.")
        if self.ended:
            raise CraniuxError("The protocol has ended.")

    def go_on(self, time: float) -> None:
        """End a wait, pass over a failure, or end the step once the measurements and fits that it began are done."""
        self._require_steps()
        if self._looks_ahead:
            self.waiting, self.released = False, True
        elif self.position < 0:
            raise CraniuxError("The protocol has not begun. Resume the session first.")
        elif self.step_done:
            self._aim_at(None, self.released)
        else:
            self.ending_early = True
            self._cut_short(time)

    def _cut_short(self, time: float) -> None:
        actions = (key.partition(".") for key in self.steps[self.position].do)
        self._give(
            [Order(role, CutShort(name)) for role, _, name in actions if role != "acquisition" and "." not in name],
            time,
        )

    def go_to(self, name: str, afresh: bool, time: float) -> None:
        """Begin the named step, or again the one that began last. Its instructions are shown first."""
        self._require_steps()
        names = [step.name for step in self.steps]
        if name and name not in names:
            raise unknown("protocol step", name, names)
        if not name and self.position < 0:
            raise CraniuxError("No step has begun, so there is none to repeat.")
        place = names.index(name) if name else self.position
        if afresh and self._gatherers and place not in self.history.gathered:
            raise CraniuxError(
                f"'{names[place]}' has gathered no examples, so it has none to forget. "
                f"Repeat it as it is, or name a step that has: {listing(self._gatherers)}."
            )
        if not self.step_done and place != self.position:
            self._cut_short(time)
        # A training that was skipped needs the fit that follows it.
        for later in range(place, len(self.steps)):
            if not self.steps[later].skip:
                break
            self.unskipped.append(later)
        if afresh and (stores := self.history.gathered.get(place)):
            self._give([Order("processing", ForgetExamples(stores))], time)
        self.jumps, self.keeps_examples = True, not afresh
        self._aim_at(place, released=not (self._is_attended and self.steps[place].instructions))

    # After a block

    def observe(self, time: float, feedback: bytes, envelope: Envelope) -> None:
        """The block ended at `time`. See whether the step is done or has failed."""
        self.trials, block_began, self.observed_at = envelope.trials, self.observed_at, time
        self._follow_renewal(envelope.renewing)
        if len(envelope.orders) < len(self.orders):
            # It set out before the orders were given or repeated.
            return
        self.orders = []
        if self.step_done or not 0 <= self.position < len(self.steps):
            return
        step = self.steps[self.position]
        if envelope.grown and block_began >= self.began + _LABEL_LAG_SECONDS:
            self.history.note_growth(self.position, envelope.grown)
        for key, cause in envelope.failures.items():
            if key in step.do or key in step.set:
                self._fail(step, cause)
                return
        served = self.ending_early or (
            time - self.began >= step.seconds - 1e-9
            and self.trials - self.trials_before >= step.trials
            and (not step.until or (step.until != UNTIL_STOPPED and bool(wire.unpack(feedback).get(step.until))))
        )
        self.step_done = served and not (step.wait and any(key in step.do for key in envelope.busy))
        if self.step_done:
            self.history.passed.append(self.position)

    def _follow_renewal(self, action: str) -> None:
        if not action or (not self.step_done and action in self.steps[self.position].do):
            self.renewal_is_own = bool(action)
        self.resting = bool(action) and not self.renewal_is_own and self._is_attended

    def _fail(self, step: Step, cause: str) -> None:
        self.step_done, remedy, text = True, step.on_failure, f"The protocol's step '{step.name}' failed. {cause}"
        self.attempts[self.position] = self.attempts.get(self.position, 0) + 1
        places = {each.name: place for place, each in reversed([*enumerate(self.steps)]) if not self._is_skipped(place)}
        if self._is_attended:
            self.waiting, self.trouble, self.turn = True, text, self.turn + 1
        elif remedy in places and self.attempts[self.position] < step.attempts:
            self.target, self.keeps_examples = places[remedy], self.paced
        elif remedy != "continue":
            # Resuming tries the step again.
            self.failure, self.suspends, self.target = text, remedy == "suspend", self.position

    def progress(self, time: float) -> ProtocolStatus:
        steps, place = self.steps, self._upcoming if self._looks_ahead else self.position
        played = [each for each in range(len(steps)) if not self._is_skipped(each)]
        status: ProtocolStatus = {
            "step": steps[place].name if place in played else "",
            "number": played.index(place) + 1 if place in played else 0,
            "steps": len(played),
            "fraction": None,
            "names": [step.name for step in steps],
            "done": [steps[each].name for each in self.history.passed],
            "skipped": [step.name for each, step in enumerate(steps) if each not in played],
            "later": [steps[each].name for each in played if each > place],
            "gathered": self._gatherers,
            "last": steps[self.position].name if self.position in played else "",
            "waiting": self.waiting,
            "wait_for_me": self.waits_always,
            "ending": self.ending_early and not self.step_done,
            "instructions": self.instructions,
            "failure": self.trouble,
            "turn": self.turn,
        }
        if place in played and not (self.waiting or self.jumps):
            parts = [(time - self.began, steps[place].seconds), (self.trials - self.trials_before, steps[place].trials)]
            status["fraction"] = min((min(1.0, max(0.0, done / need)) for done, need in parts if need), default=None)
        return status
