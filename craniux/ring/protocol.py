"""Steps through a session's protocol in sample time. Its orders ride the ring with a block."""

from dataclasses import dataclass, field
from typing import Any

from craniux import wire
from craniux.messages.blocks import Envelope, Order
from craniux.messages.inputs import CallAction, SetParameters
from craniux.messages.status import ProtocolStatus
from craniux.schema import EvaluationStep, Step

UNTIL_STOPPED = "stop"
# A checkpoint is never older than this.
_RECENT_SECONDS = 5.0


@dataclass
class Protocol:
    """`steps` are those of the session file. `optional_roles` run another engine than the protocol was written for."""

    steps: list[Step] = field(default_factory=list)
    optional_roles: list[str] = field(default_factory=list)
    position: int = -1
    began: float = 0.0
    trials_before: int = 0
    trials: int = 0
    order_count: int = 0
    # Sent with every block until one has been all the way round.
    orders: list[Order] = field(default_factory=list)
    # Those of the last few seconds, each with its time.
    recent_orders: list[tuple[float, Order]] = field(default_factory=list)
    attempts: dict[int, int] = field(default_factory=dict)
    step_done: bool = True
    wants_new_run: bool = False
    ended: bool = False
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
        inputs += [(key.partition(".")[0], CallAction(key.partition(".")[2])) for key in step.do]
        return [Order(role, given, role in self.optional_roles) for role, given in inputs]

    def advance(self, time: float) -> str | None:
        """Before a block: enter the next step if this one is done, and return its name."""
        if not self.step_done or not self.steps:
            return None
        self.position += 1
        if self.position >= len(self.steps):
            self.ended = True
            return None
        step = self.steps[self.position]
        self.began, self.trials_before, self.step_done = time, self.trials, False
        self.wants_new_run = step.new_run
        self._forget_old_orders(time)
        for order in self.orders_of(step):
            self.order_count += 1
            order.number = self.order_count
            self.orders = [*self.orders, order]
            self.recent_orders.append((time, order))
        return step.name

    def _forget_old_orders(self, time: float) -> None:
        self.recent_orders = [each for each in self.recent_orders if each[0] > time - _RECENT_SECONDS]

    def repeat_orders(self, time: float) -> None:
        """For a role that has restarted from before it had them. The others know them by their numbers."""
        self._forget_old_orders(time)
        self.orders = [order for _, order in self.recent_orders] or self.orders

    def repeat_step(self) -> None:
        if 0 <= self.position < len(self.steps):
            self.position, self.step_done = self.position - 1, True

    def observe(self, time: float, feedback: bytes, envelope: Envelope) -> None:
        """After a block, which ended at `time`: see whether the step is done or has failed."""
        self.trials = envelope.trials
        if len(envelope.orders) < len(self.orders):
            # It set out before the orders were repeated.
            return
        self.orders = []
        if not 0 <= self.position < len(self.steps):
            return
        step = self.steps[self.position]
        for key, cause in envelope.failures.items():
            if key in step.do or key in step.set:
                self._fail(step, cause)
                return
        self.step_done = (
            time - self.began >= step.seconds - 1e-9
            and self.trials - self.trials_before >= step.trials
            and not (step.wait and any(key in step.do for key in envelope.busy))
            and (not step.until or (step.until != UNTIL_STOPPED and bool(wire.unpack(feedback).get(step.until))))
        )

    def _fail(self, step: Step, cause: str) -> None:
        self.step_done = True
        remedy = step.on_failure
        self.attempts[self.position] = self.attempts.get(self.position, 0) + 1
        names = [each.name for each in self.steps]
        if remedy in names and self.attempts[self.position] < step.attempts:
            self.position = names.index(remedy) - 1
        elif remedy != "continue":
            self.failure = f"The protocol's step '{step.name}' failed. {cause}"
            self.suspends = remedy == "suspend"
            # Resuming tries the step again.
            self.position -= 1

    def progress(self, time: float) -> ProtocolStatus:
        if not 0 <= self.position < len(self.steps):
            return {"step": "", "number": 0, "steps": len(self.steps), "fraction": None}
        step = self.steps[self.position]
        parts = [(time - self.began, step.seconds), (self.trials - self.trials_before, step.trials)]
        fractions = [min(1.0, max(0.0, done / needed)) for done, needed in parts if needed]
        fraction = min(fractions, default=None)
        return {"step": step.name, "number": self.position + 1, "steps": len(self.steps), "fraction": fraction}
