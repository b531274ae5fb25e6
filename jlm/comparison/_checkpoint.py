"""The checkpoint of a study: one JSON line that describes it, then one line for each finished block."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jlm._compat import LAST_OF_THE_PAPER, defaults_of_checkpoint
from jlm._text import PathLike, replacing
from jlm._warnings import warn
from jlm.comparison._fingerprint import VERSION, by_name, fingerprint
from jlm.comparison._scoring import Row
from jlm.comparison._state import HiddenStateError
from jlm.comparison._trials import Block
from jlm.estimators import SCS, Algebraic, Clairvoyant, LocalKMeans

_FORMAT = "jlm-checkpoint"
# What the fingerprints of earlier versions miss.
_UNSEEN = dict.fromkeys((1, 2), "tensors, tables, keyword-only defaults and names that end in an underscore") | {
    3: "frozen fits, the state of compiled objects, the order of a dict and what is nested deeply"
}
_UPGRADE = '. When it was begun, an estimator without n_regimes meant n_regimes=2 and assume="paper": say so to resume'
_MAX_HEADER = 2**20


def _members(study: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each estimator and scenario as a message names it, and nested as in the study."""
    yield from ((repr(name), {name: own}) for name, own in study["estimators"].items())
    for name, own in study["scenarios"].items():
        yield f"the scenario {name!r}" if name else "the scenario", {name: own}


def _fingerprints(study: dict[str, Any], version: int = VERSION) -> dict[str, str]:
    for name, member in _members(study):
        try:
            fingerprint(member, version)
        except HiddenStateError as error:
            raise ValueError(
                f"A checkpoint cannot tell this study from another: {name} holds {error}, whose state it cannot read. "
                "Hold plain data in its place, give its holder a __getstate__ that returns the settings, or leave out "
                "checkpoint."
            ) from None
    return {key: fingerprint(by_name(v) if isinstance(v, Mapping) else v, version) for key, v in study.items()}


def _is_partly_seen(member: dict[str, Any], version: int) -> bool:
    try:
        return fingerprint(member) != fingerprint(member, version)
    except HiddenStateError:
        return True


def _may_use_default_inputs(estimator: Any) -> bool:
    fixed = type(estimator) in (SCS, Algebraic, Clairvoyant, LocalKMeans)
    return not fixed and getattr(estimator, "input_model", "auto") == "auto"


def _would_choose_form(estimator: Any) -> bool:
    return getattr(getattr(estimator, "_template", estimator), "assume", "paper") is None


def _doubts(path: Path, study: dict[str, Any], version: int) -> Iterator[str]:
    """Of resuming a checkpoint that an earlier release began."""
    estimators, defaults = study["estimators"].values(), []
    if version <= LAST_OF_THE_PAPER and any(map(_would_choose_form, estimators)):
        defaults.append('assume="paper"')
    if version == 1 and any(map(_may_use_default_inputs, estimators)):
        defaults.append('input_model="shared"')
    for default in defaults:
        yield (
            f"The checkpoint {path} was begun when {default} was the default, so the study goes on with that. For "
            "results of today's default, choose another path."
        )
    if version in _UNSEEN and (unsure := [name for name, own in _members(study) if _is_partly_seen(own, version)]):
        yield (
            f"The checkpoint {path} has format version {version}, which does not record every setting of "
            f"{', '.join(unsure)}: {_UNSEEN[version]} go unseen. If any has changed, choose another path."
        )


class Checkpoint:
    """`study` holds each thing that decides the results. A `seed` of None takes the file's."""

    def __init__(self, path: PathLike, study: dict[str, Any], seed: int | None, fresh_seed: int) -> None:
        self._path, self.seed = Path(path), fresh_seed if seed is None else seed
        self.version = VERSION
        self.done: list[tuple[Block, list[Row]]] = []
        if self._path.exists() and not self._path.is_file():
            raise ValueError(f"The checkpoint {path} is a folder, pipe or device. Choose the path of an ordinary file.")
        if self._path.exists() and self._path.stat().st_size:
            self._resume(study, seed)
            return
        header = {"format": _FORMAT, "version": VERSION, "seed": self.seed, "study": _fingerprints(study)}
        with replacing(path) as file:
            file.write(json.dumps(header) + "\n")

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._path} {reason}. It is unchanged; choose another path, or delete it.")

    def _resume(self, study: dict[str, Any], seed: int | None) -> None:
        with self._path.open("rb") as file:
            try:
                header = json.loads(file.readline(_MAX_HEADER))
                kind, version, self.seed, theirs = (header[key] for key in ("format", "version", "seed", "study"))
            except (KeyError, TypeError, ValueError):
                kind = None
            if kind != _FORMAT:
                raise self._refuse("was not written by jlm.compare")
            if version not in range(1, VERSION + 1):
                raise self._refuse(f"has format version {version}, from a newer jlm")
            self.version = version
            with defaults_of_checkpoint(version):
                ours = _fingerprints(study, version)
                differing = [key for key in ours | theirs if theirs.get(key) != ours.get(key)]
                differing += [] if seed in (None, self.seed) else ["random_state"]
                if differing:
                    upgrade = _UPGRADE if "estimators" in differing and version <= LAST_OF_THE_PAPER else ""
                    raise self._refuse(f"belongs to a different study (other {' and '.join(differing)}){upgrade}")
                warn(_doubts(self._path, study, version))
            whole = file.tell()
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    break  # Cut off by the interruption; its block is run again.
                try:
                    entry = json.loads(line)
                    self.done.append(
                        (Block(**entry["block"] | {"trials": tuple(entry["block"]["trials"])}), entry["rows"])
                    )
                except (KeyError, TypeError, ValueError):
                    raise self._refuse(f"is damaged at line {number}") from None
                whole += len(line)
        os.truncate(self._path, whole)

    def add(self, block: Block, rows: list[Row]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as file:
            file.write(json.dumps({"block": asdict(block), "rows": rows}) + "\n")
            file.flush()
            os.fsync(file.fileno())
