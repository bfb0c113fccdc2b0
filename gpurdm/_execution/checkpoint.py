"""Saves the finished ranges of a run, and takes them up again.

The file is an .npz of integer arrays and a JSON header, closed by a SHA-256 of them all. A run that
began in format 1 keeps that part as it was, in arrays of its own.
"""

import contextlib
import hashlib
import json
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import check_writable, replacing
from .._case.problem import Problem
from .._errors import InputError, warn
from .._format_1.tallies import OldPart
from .._plan.schedule import Steps
from .._version import __version__
from .tally import Ranges, Tally

FORMAT_VERSION = 2
FILE_NAME = "checkpoint.npz"
SECONDS_BETWEEN_SAVES = 1.0
# These decide how many particles run, or nothing at all; none changes what a particle does.
_FREE_KEYS = ("particles", "target_error", "max_particles", "title", "seed")


@dataclass(eq=False)
class Progress:
    """All that a run needs to go on. `unmended` is a warning from the trials of its steps."""

    seed: int
    steps: Steps | None = None
    unmended: str | None = None
    tally: Tally | None = None
    old: OldPart | None = None
    backends: tuple[str, ...] = ()


class Checkpoint:
    def __init__(self, folder: Path, problem: Problem) -> None:
        self.path, self._problem = folder / FILE_NAME, problem
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"checkpoint {folder} cannot be made a folder: {error.strerror}"
            ) from None
        check_writable(self.path, "checkpoint")
        self._sections = {
            key: hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
            for key, value in problem.record.items()
            if key not in _FREE_KEYS
        }
        self.saved = self._read() if self.path.exists() else None
        self._stored: tuple[Steps | None, int] = None, 0
        self._next_save = 0.0

    def begin(self, progress: Progress, backend: str, unfinished: bool) -> None:
        """Notes what is on disk already, and the backend that goes on with it."""
        if unfinished:
            progress.backends = tuple(sorted({*progress.backends, backend}))
            if len(progress.backends) > 1:
                warn(
                    f"checkpoint {self.path} mixes the backends "
                    f"{' and '.join(progress.backends)}. The result "
                    "is sound, but its bits are not those of an unbroken run.",
                    UserWarning,
                )
        for leftover in self.path.parent.glob(f".{FILE_NAME}.*.partial"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > 600:  # left by a kill
                    leftover.unlink()
        self._stored = progress.steps, progress.tally.particles if progress.tally else 0

    def save_if_due(self, progress: Progress) -> None:
        if time.monotonic() >= self._next_save:
            began = time.monotonic()
            self.save(progress)
            # Saving a large grid takes at most a twentieth of the time.
            self._next_save = time.monotonic() + max(
                SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began)
            )

    def save(self, progress: Progress) -> None:
        steps, tally, old = progress.steps, progress.tally, progress.old
        if not (steps and tally and tally.done) or (steps, tally.particles) == self._stored:
            return
        header = {
            "format_version": FORMAT_VERSION,
            "gpurdm_version": __version__,
            "case": self._sections,
            "seed": progress.seed,
            "resolution": _listed(steps.resolution),
            "in_flight": steps.in_flight,
            "restarts": steps.restarts,
            "unmended": progress.unmended,
            "backends": progress.backends,
            "done": tally.done,
            "format_1": old and {"done": old.done, "resolution": _listed(old.resolution)},
        }
        carries = tally.carries if tally.particles >= 2**32 else tally.carries[:0]
        arrays = {"words": tally.words, "carries": carries}
        arrays |= {"old_words": old.words, "old_carries": old.carries} if old else {}
        arrays = {name: array.astype("<u8", copy=False) for name, array in arrays.items()}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with replacing(self.path) as scratch, open(scratch, "wb") as file:
            np.savez(file, sha256=_digest(arrays), **arrays)  # type: ignore[arg-type]
        self._stored = steps, tally.particles

    def _read(self) -> Progress:
        try:
            with open(self.path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(arrays["header"].tobytes())
            version = int(header["format_version"])
            if version <= FORMAT_VERSION and not np.array_equal(
                arrays.pop("sha256"), _digest(arrays)
            ):
                raise ValueError("its checksum does not match")
        except Exception as error:  # zipfile, NumPy and JSON each fail in many ways
            cause = "it is no archive of arrays" if "pickle" in str(error) else error
            raise self.refusal(f"is damaged ({cause})") from None
        if version > FORMAT_VERSION:
            raise self.refusal(f"has format version {version}, which needs a newer gpurdm")

        problem, stored = self._problem, header["case"]
        changed = [
            key
            for key in sorted(stored | self._sections)
            if stored.get(key) != self._sections.get(key)
        ]
        if problem.seed_given and header["seed"] != problem.seed:
            changed.append("seed")
        if changed:
            raise self.refusal(f"belongs to another case: it differs in {', '.join(changed)}")

        progress = _progress(header, arrays)
        held = progress.old.particles if progress.old else 0
        held += progress.tally.done[-1][1] if progress.tally else 0
        if held > problem.particles:
            raise self.refusal(
                f"already holds particles up to number {held:,}, more than the "
                f"{problem.particles:,} particles asked for"
            )
        return progress

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"checkpoint {self.path} {reason}. It is left as it was; use another folder to "
            "start afresh."
        )


def _progress(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Progress:
    def part(
        facts: dict[str, Any], prefix: str
    ) -> tuple[np.ndarray, np.ndarray, Ranges, np.ndarray | None]:
        words, carries = (arrays[prefix + name].astype(np.uint64) for name in ("words", "carries"))
        resolution = None if facts["resolution"] is None else np.array(facts["resolution"])
        return words, carries, [(first, end) for first, end in facts["done"]], resolution

    progress = Progress(header["seed"], backends=tuple(header["backends"]))
    if header["format_version"] == 1:
        return replace(progress, old=OldPart(*part(header, "")))
    old = header["format_1"] and OldPart(*part(header["format_1"], "old_"))
    words, carries, done, resolution = part(header, "")
    carries = carries.astype(np.uint32) if len(carries) else np.zeros(len(words), np.uint32)
    tally = Tally(words, carries, done, old.done[-1][1] if old else 0)
    steps = Steps(resolution, header["in_flight"], restarts=header["restarts"])
    return replace(progress, steps=steps, unmended=header["unmended"], tally=tally, old=old)


def _listed(values: np.ndarray | None) -> list[float] | None:
    return None if values is None else values.tolist()


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name in ("header", "words", "carries", "old_words", "old_carries"):
        digest.update(np.ascontiguousarray(arrays.get(name, [])).data)
    return np.frombuffer(digest.digest(), np.uint8)
