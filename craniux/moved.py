"""Modules that have moved since a release. Snapshots name classes by them, and home folders import them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "engine.scene": "scene",
    "engine.signal": "signals",
    "engines.acquisition.aiming": "engines.cursor.aiming",
    "engines.acquisition.brainflow": "engines.sources.brainflow",
    "engines.acquisition.faults": "engines.sources.faults",
    "engines.acquisition.fieldtrip": "engines.sources.fieldtrip",
    "engines.acquisition.framing": "engines.sources.framing",
    "engines.acquisition.lsl": "engines.sources.lsl",
    "engines.acquisition.packets": "engines.sources.packets",
    "engines.acquisition.playback": "engines.sources.playback",
    "engines.acquisition.scalp": "engines.sources.scalp",
    "engines.acquisition.sequencing": "engines.sources.sequencing",
    "engines.acquisition.serial": "engines.sources.serial",
    "engines.acquisition.sim_ecog": "engines.cursor.sim_ecog",
    "engines.acquisition.sim_eeg_eog": "engines.exoskeleton.simulator",
    "engines.acquisition.sim_implant": "engines.home.simulator",
    "engines.acquisition.sim_move_idle": "engines.move_idle.simulator",
    "engines.acquisition.sim_p300": "engines.speller.simulator",
    "engines.acquisition.sim_spikes": "engines.cursor.sim_spikes",
    "engines.acquisition.streams": "engines.sources.streams",
    "engines.acquisition.telemeter": "engines.home.telemeter",
    "engines.acquisition.template": "engines.templates.acquisition",
    "engines.acquisition.udp": "engines.sources.udp",
    "engines.applications.bilateral": "engines.exoskeleton.task",
    "engines.applications.bilateral_scene": "engines.exoskeleton.drawing",
    "engines.applications.bilateral_scores": "engines.exoskeleton.scores",
    "engines.applications.bilateral_trials": "engines.exoskeleton.trials",
    "engines.applications.biofeedback": "engines.cursor.biofeedback",
    "engines.applications.center_out": "engines.cursor.center_out",
    "engines.applications.circle_drawing": "engines.cursor.circle_drawing",
    "engines.applications.cues": "engines.move_idle.scores",
    "engines.applications.echo": "engines.devices.echo",
    "engines.applications.flashing": "engines.speller.flashing",
    "engines.applications.hands": "engines.exoskeleton.hands",
    "engines.applications.move_idle": "engines.move_idle.task",
    "engines.applications.prompted_grasp": "engines.home.task",
    "engines.applications.speller": "engines.speller.task",
    "engines.applications.symbols": "engines.speller.symbols",
    "engines.applications.template": "engines.templates.application",
    "engines.applications.threshold_crossing": "engines.cursor.threshold_crossing",
    "engines.applications.web_pages": "engines.speller.web_pages",
    "engines.applications.writing": "engines.speller.writing",
    "engines.devices.effectors": "engines.home.effectors",
    "engines.devices.template": "engines.templates.device",
    "engines.lsl_library": "engines.sources.lsl_library",
    "engines.processing.eeg_eog": "engines.exoskeleton.decoder",
    "engines.processing.eeg_eog_calibration": "engines.exoskeleton.calibration",
    "engines.processing.eeg_eog_dwell": "engines.exoskeleton.dwell",
    "engines.processing.epochs": "engines.speller.epochs",
    "engines.processing.erp": "engines.speller.decoder",
    "engines.processing.erp_levels": "engines.speller.levels",
    "engines.processing.erp_training": "engines.speller.fitting",
    "engines.processing.kalman": "engines.cursor.kalman",
    "engines.processing.lda_hmm": "engines.home.decoder",
    "engines.processing.lda_hmm_fit": "engines.home.fitting",
    "engines.processing.linear": "engines.cursor.linear",
    "engines.processing.move_idle": "engines.move_idle.decoder",
    "engines.processing.move_idle_fitting": "engines.move_idle.fitting",
    "engines.processing.move_idle_linear": "engines.move_idle.linear",
    "engines.processing.move_idle_tangent": "engines.move_idle.tangent",
    "engines.processing.ole": "engines.cursor.ole",
    "engines.processing.population_vector": "engines.cursor.population_vector",
    "engines.processing.push_pull": "engines.cursor.push_pull",
    "engines.processing.template": "engines.templates.processing",
    "engines.processing.tuned": "engines.cursor.tuned",
    "engines.processing.velocity": "engines.cursor.velocity",
    "engines.processing.wiener": "engines.cursor.wiener",
    "engines.scorers.erd": "engines.exoskeleton.scorer",
    "engines.scorers.kinematics": "engines.cursor.scorer",
    "engines.scorers.move_idle": "engines.move_idle.scorer",
    "engines.scorers.speller": "engines.speller.scorer",
    "engines.scorers.windows": "engines.home.scorer",
    "engines.stages.eog": "engines.exoskeleton.eog",
    "engines.stages.implant": "engines.home.stages",
    "engines.stages.template": "engines.templates.stage",
    "numerics.discriminants": "engines.move_idle.discriminants",
    "numerics.dynamics": "engines.cursor.dynamics",
    "numerics.erp": "engines.speller.classifiers",
    "numerics.estimators": "engines.move_idle.estimators",
    "numerics.flashing": "engines.speller.groups",
    "numerics.looks": "engines.exoskeleton.looks",
    "numerics.markov": "engines.home.markov",
    "numerics.potato": "engines.speller.potato",
    "numerics.tuning": "engines.cursor.tuning",
    "numerics.two_state": "engines.move_idle.two_state",
}
_GONE_PACKAGES = {f"craniux.engines.{name}" for name in ("acquisition", "applications", "processing", "scorers")}


def present_name(module: str) -> str:
    package, _, rest = module.partition(".")
    return f"craniux.{_MOVED[rest]}" if package == "craniux" and rest in _MOVED else module


class OldNameImporter:
    """On `sys.meta_path`, it lets a moved module be imported by its old name."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name in _GONE_PACKAGES:
            return ModuleSpec(name, None, is_package=True)
        return ModuleSpec(name, self) if present_name(name) != name else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        present = sys.modules[module.__name__] = importlib.import_module(present_name(module.__name__))
        # Another thread that has asked for the old name meanwhile is given this stand-in.
        vars(module).update({name: value for name, value in vars(present).items() if not name.startswith("__")})
