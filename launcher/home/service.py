"""The service's main loop, and the requests that a phone can make. `on_` methods run on its thread."""

import logging
import queue
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from craniux.errors import CraniuxError, explain, unknown
from craniux.transport import child

from . import calibration, view
from .copying import Copier
from .devices import Catalogue
from .links import Links
from .live import LiveView
from .memory import Memory
from .opening import HandOpener
from .pairing import Pairing
from .phones import Answer, Message, Phones, text_of
from .prompts import PromptRelay
from .rig import Rig
from .settings import Home
from .updating import Updater
from .wording import plain_words

_TICK_SECONDS = 0.2
_MAX_REQUESTS = 100
_MOST_LISTED = 30
_SECONDS_TO_ANSWER = 6.0
EMULATORS = "craniux.engines.home.emulators"

log = logging.getLogger("craniux.home")


class Service:
    """`run` returns once `ending` is set. If `updated` is true then, the program must be started again."""

    def __init__(self, home: Home) -> None:
        self.home, self.memory, self.pairing = home, Memory(home.folder), Pairing(home.folder)
        self.catalogue, self.rig = Catalogue(home.folder / "devices"), Rig(home, self.memory, self._end_relay)
        self.links = Links(home, lambda number, text: self.phones.heard(number, text))
        self.phones: Phones = Phones(self.pairing, self.links.send, self._accept)
        self.copier, self.updater = Copier(home), Updater(home)
        self.ending, self.updated = threading.Event(), False
        self._requests: queue.Queue[tuple[Message, Answer, int]] = queue.Queue(_MAX_REQUESTS)
        self._relay: PromptRelay | None = None
        self._job: calibration.Job | None = None
        self._activity: Message | None = None
        self._notice = ""
        self._live = LiveView()
        self._opener: HandOpener | None = None
        self._had_phones = bool(self.pairing.phones())
        self._stops, self._stop_lock = 0, threading.Lock()

    def run(self) -> None:
        with ExitStack() as cleanup:
            if self.home.about.emulate:
                cleanup.enter_context(child.spawn(EMULATORS, str(self.home.folder / "ports"), str(self.home.runs)))
            cleanup.callback(self.catalogue.close)
            for thread in (self.links, self.copier, self.updater):
                thread.start()
                cleanup.callback(thread.close)
            for step in (self.rig.close, self._live.close, self._end_opening):
                cleanup.callback(step)
            while not self.ending.is_set():
                try:
                    self._tick()
                except Exception as error:
                    log.error("The service slipped, and goes on. %s", explain(error))
                    self.ending.wait(1)
            self._cancel_job("")

    def _tick(self) -> None:
        answer, error = None, ""
        with suppress(queue.Empty):
            message, answer, stops = self._requests.get(timeout=_TICK_SECONDS)
            error = self._serve({**message, "stops": stops})
        try:
            self._advance_job()
            self._tend()
            self._publish()
        finally:
            if answer:
                answer(error)

    def _tend(self) -> None:
        kept, rig = self.memory.kept, self.rig
        self.catalogue.scan()
        if not kept.input and (plugged := [each for each, there in self.catalogue.entries("input").items() if there]):
            kept.input = plugged[0].name
            self.memory.save()
        wanted = self.catalogue.find("input", kept.input), self.catalogue.find("output", kept.output)
        if wanted[0] != rig.input or (rig.output and wanted[1] != rig.output):
            self._cancel_job("It was interrupted. Start it again.")
        has_phones = bool(self.pairing.phones())
        if self._had_phones and not has_phones:
            # Its Stop button has gone for good.
            self._halt(lambda error: None)
        self._had_phones = has_phones
        may_move = self.phones.is_any_at_hand() or not self.home.phone.required
        rig.tend(wanted[0], None if self._is_opening else wanted[1], may_move)
        self.links.renew_certificate()
        if self._relay and not self._relay.is_alive():
            self._end_relay()
        if rig.session and not self._relay:
            self._relay = PromptRelay(rig.session, self.phones.broadcast)
        due = rig.run_is_due()
        if self.updater.waiting and not (self._job or self._is_opening) and (due or kept.stopped or not rig.session):
            self._update()
        elif due and not self._job:
            rig.new_run()

    def _end_relay(self) -> None:
        """A session that closes takes its sockets with it, so no other thread may still be using one."""
        if relay := self._relay:
            self._relay = None
            relay.close()

    def _update(self) -> None:
        self.phones.publish({"condition": {"word": "Updating", "text": "It is back in a few minutes."}})
        self.rig.close()
        if self.updater.apply():
            self.updated = True
            self.ending.set()

    def _publish(self) -> None:
        kept, rig = self.memory.kept, self.rig
        status = rig.session.status() if rig.session else None
        problems = [*view.problems(rig, status), *rig.problems(), *self.catalogue.problems()]
        problems += [*self.links.problems.values(), self.memory.problem, self.copier.problem, self.updater.problem]
        results = status["results"] if status else {}
        runs = [each for each in kept.prompted if each.input == kept.input][-_MOST_LISTED:]
        self._live.follow(rig.session, status)
        is_opening = self._is_opening and bool(self._opener and self._opener.is_confirmed)
        state = {
            "condition": view.condition(rig, self.catalogue, kept, status, is_opening),
            "live": self._live.describe(status, bool(kept.output), is_opening),
            "stopped": kept.stopped,
            "problems": [plain_words(text) for text in problems if text],
            "devices": view.device_choices(self.catalogue, kept),
            "settings": view.settings_groups(rig),
            "activity": self._activity,
            "notice": plain_words(self._notice),
            "decoder": {"accuracy": results.get("trained_accuracy"), "held_back": results.get("held_back_accuracy")},
            "runs": [
                {"run": each.run, "time": each.time, "purpose": calibration.PURPOSES[each.purpose]} for each in runs
            ],
            "days": self.memory.accuracy_by_day()[-_MOST_LISTED:],
            "phones": self.pairing.phones(),
        }
        self.phones.publish(state)

    # Requests

    def _accept(self, message: Message, answer: Answer) -> None:
        """On the links' thread. A stop waits behind no other request."""
        if message["type"] == "stop":
            self._halt(answer)
        elif message["type"] == "shown":
            if relay := self._relay:
                relay.shown(message)
        elif self._requests.full():
            raise CraniuxError("The computer is busy. Try again in a moment.")
        else:
            # The decoder must not close what is being opened. A second press leaves the first at work.
            if message["type"] == "open" and not self.memory.kept.stopped:
                self._halt(lambda error: None)
            self._requests.put((message, answer, self._stops))

    def _halt(self, answer: Answer) -> None:
        with self._stop_lock:
            self._stops += 1
            self.memory.kept.stopped = True
            if self._opener:
                self._opener.cancelled.set()
        threading.Thread(target=self._stop, args=(answer,), daemon=True).start()

    def _stop(self, answer: Answer) -> None:
        saving = threading.Thread(target=self.memory.save)
        saving.start()
        error = ""
        if session := self.rig.session:
            try:
                session.suspend()
            except Exception as failure:
                error = f"The stop is not confirmed. {failure}" if self.rig.session is session else ""
        saving.join()
        answer(error)

    def _serve(self, message: Message) -> str:
        try:
            if not (handler := getattr(self, f"on_{message['type']}", None)):
                raise unknown("request", message["type"], [name[3:] for name in dir(self) if name[:3] == "on_"])
            handler(message)
        except CraniuxError as error:
            return str(error).removeprefix(f"{error.key}: ")
        except Exception as error:
            log.error("A phone's request failed. %s", explain(error))
            return "That failed. The lab's log says why."
        return ""

    def on_start(self, message: Message) -> None:
        with self._stop_lock:
            if message["stops"] != self._stops:
                raise CraniuxError("Stop was pressed after that.")
            self.memory.kept.stopped = False
        self.memory.save()
        self._end_opening()
        self.rig.retry_now()

    @property
    def _is_opening(self) -> bool:
        return bool(self._opener and self._opener.is_alive())

    def _end_opening(self) -> None:
        if self._opener:
            self._opener.cancelled.set()
            self._opener.join(_SECONDS_TO_ANSWER)

    def on_open(self, message: Message) -> None:
        if not (entry := self.catalogue.find("output", self.memory.kept.output)):
            raise CraniuxError("There is no output to open. Choose one under Devices.")
        if not (self._opener and self._is_opening and not self._opener.cancelled.is_set()):
            self._end_opening()
            self._cancel_job("It was interrupted. Start it again.")
            opener = HandOpener(entry, self.rig.output_parameters(entry))
            self.rig.release_output()
            with self._stop_lock:
                if message["stops"] != self._stops or not self.memory.kept.stopped:
                    raise CraniuxError("Stop or Start was pressed after that.")
                self._opener = opener
                opener.start()
        self._opener.has_answered.wait(_SECONDS_TO_ANSWER)
        if not self._opener.is_confirmed:
            raise CraniuxError(f"{entry.title} did not open. Check its cable, or take it off by hand.")

    def on_restart(self, message: Message) -> None:
        self._cancel_job("")
        self.phones.publish({"condition": {"word": "Restarting", "text": "It is back in a moment."}})
        self.rig.close()
        self.rig.retry_now()

    def on_choose(self, message: Message) -> None:
        side, name = text_of(message, "side"), text_of(message, "name")
        if side not in ("input", "output"):
            raise unknown("side", side, ["input", "output"])
        if not (self.catalogue.find(side, name) or (side == "output" and not name)):
            raise unknown(side, name, [entry.name for entry in self.catalogue.entries(side)])
        self._cancel_job("It was interrupted. Start it again.")
        setattr(self.memory.kept, side, name)
        self.memory.save()
        self.rig.retry_now()

    def on_set(self, message: Message) -> None:
        owner, key = text_of(message, "owner"), text_of(message, "key")
        groups = [group for group in view.settings_groups(self.rig) if group["owner"] == owner]
        offered = [field["key"] for group in groups for field in group["fields"]]
        if key not in offered or not self.rig.session:
            raise unknown("setting", key, offered)
        values = self.rig.session.set({key: message.get("value")})["values"]
        self.memory.kept.settings.setdefault(owner, {}).update(values)
        self.memory.save()
        self.rig.describe()

    def on_prompts(self, message: Message) -> None:
        if (purpose := text_of(message, "purpose")) not in calibration.PURPOSES:
            raise unknown("purpose", purpose, calibration.PURPOSES)
        self._begin(calibration.prompted_run(self.rig, self.memory, purpose))

    def on_retrain(self, message: Message) -> None:
        self._begin(calibration.retrain(self.rig, self._stored_runs(message)))

    def on_rest(self, message: Message) -> None:
        self._begin(calibration.rest(self.rig))

    def on_test(self, message: Message) -> None:
        self._begin(calibration.score_on_runs(self.rig, self._stored_runs(message)))

    def on_accept(self, message: Message) -> None:
        if not self.rig.session:
            raise CraniuxError("There is no input. Choose one first.")
        self.rig.session.do("processing.accept")
        self.rig.take_up_decoder()
        self._notice = "The new decoder is in use."

    def on_cancel(self, message: Message) -> None:
        self._cancel_job("It was cancelled.")

    def on_revoke(self, message: Message) -> None:
        self.pairing.revoke(text_of(message, "phone"))

    def _stored_runs(self, message: Message) -> list[Path]:
        kept, names = self.memory.kept, message.get("runs")
        known = [each.run for each in kept.prompted if each.input == kept.input]
        if not (isinstance(names, list) and names and all(name in known for name in names)):
            raise CraniuxError("Choose one or more of the stored runs.")
        return [self.home.runs / name for name in known if name in names]

    # The calibration or test under way

    def _begin(self, job: calibration.Job) -> None:
        if self._job:
            raise CraniuxError("Something else is under way. Wait for it, or cancel it.")
        if self.memory.kept.stopped or not (self.rig.session and self._relay):
            raise CraniuxError("It is not running. Press Start, and check the input.")
        self._job, self._notice, self._relay.busy = job, "", True

    def _advance_job(self) -> None:
        if self._job:
            try:
                self._activity = next(self._job)
            except StopIteration as end:
                self._cancel_job(end.value)
            except CraniuxError as error:
                self._cancel_job(str(error))
            except Exception:
                self._cancel_job("That failed. The lab's log says why.")
                raise

    def _cancel_job(self, notice: str) -> None:
        if job := self._job:
            self._job, self._activity, self._notice = None, None, notice
            if self._relay:
                self._relay.busy = False
            job.close()
