"""Saves the finished ranges of a run, and takes them up again.

The file is an .npz of two integer arrays and a JSON header, closed by a SHA-256 of all three.
"""

import contextlib
import hashlib
import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import check_writable, replacing
from .._case.problem import Problem
from .._errors import InputError, warn
from .._plan.jobs import Walk
from .._version import __version__
from .tally import Tally

FORMAT_VERSION = 1
FILE_NAME = "checkpoint.npz"
SECONDS_BETWEEN_SAVES = 1.0
# These decide how many particles run, or nothing at all; none changes what a particle does.
_FREE_KEYS = ("particles", "target_error", "max_particles", "title", "seed")


@dataclass(frozen=True)
class Saved:
    seed: int
    resolution: np.ndarray | None
    step_error: float | None
    backends: list[str]
    tally: Tally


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
        self._header: dict[str, Any] = {}
        self._saved_particles, self._next_save = 0, 0.0

    def begin(
        self, walk: Walk, resolution: np.ndarray | None, step_error: float | None, backend: str
    ) -> Tally:
        """The tally to go on with."""
        tally, backends = Tally.empty(walk), [backend]
        if self.saved:
            stored = self.saved.tally
            if (stored.words.shape, stored.carries.shape) != (
                tally.words.shape,
                tally.carries.shape,
            ):
                raise self._refusal("has tallies of another size than this case needs")
            tally, backends = stored, sorted({*self.saved.backends, backend})
            if len(backends) > 1 and tally.missing(self._problem.particles):
                warn(
                    f"checkpoint {self.path} mixes the backends "
                    f"{' and '.join(backends)}. The result "
                    "is sound, but its bits are not those of an unbroken run.",
                    UserWarning,
                )
        for leftover in self.path.parent.glob(f".{FILE_NAME}.*.partial"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > 600:  # left by a kill
                    leftover.unlink()
        self._header = {
            "format_version": FORMAT_VERSION,
            "gpurdm_version": __version__,
            "case": self._sections,
            "seed": walk.seed,
            "resolution": None if resolution is None else resolution.tolist(),
            "step_error": step_error,
            "backends": backends,
        }
        self._saved_particles = tally.particles
        return tally

    def save_if_due(self, tally: Tally) -> None:
        if time.monotonic() >= self._next_save:
            began = time.monotonic()
            self.save(tally)
            # Saving a large grid takes at most a twentieth of the time.
            self._next_save = time.monotonic() + max(
                SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began)
            )

    def save(self, tally: Tally) -> None:
        if tally.particles == self._saved_particles:
            return
        header = np.frombuffer(json.dumps(self._header | {"done": tally.done}).encode(), np.uint8)
        arrays = {
            "header": header,
            "words": tally.words.astype("<u8"),
            "carries": tally.carries.astype("<u8"),
        }
        with replacing(self.path) as scratch, open(scratch, "wb") as file:
            np.savez(file, sha256=_digest(arrays), **arrays)  # type: ignore[arg-type]
        self._saved_particles = tally.particles

    def _read(self) -> Saved:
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
            raise self._refusal(f"is damaged ({cause})") from None
        if version > FORMAT_VERSION:
            raise self._refusal(f"has format version {version}, which needs a newer gpurdm")

        problem, stored = self._problem, header["case"]
        changed = [
            key
            for key in sorted(stored | self._sections)
            if stored.get(key) != self._sections.get(key)
        ]
        if problem.seed_given and header["seed"] != problem.seed:
            changed.append("seed")
        if changed:
            raise self._refusal(f"belongs to another case: it differs in {', '.join(changed)}")
        done = [(first, end) for first, end in header["done"]]
        if done[-1][1] > problem.particles:
            raise self._refusal(
                f"already holds particles up to number {done[-1][1]:,}, more than the "
                f"{problem.particles:,} particles asked for"
            )
        tally = Tally(arrays["words"].astype(np.uint64), arrays["carries"].astype(np.uint64), done)
        resolution = None if header["resolution"] is None else np.array(header["resolution"])
        return Saved(header["seed"], resolution, header["step_error"], header["backends"], tally)

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"checkpoint {self.path} {reason}. It is left as it was; use another folder to "
            "start afresh."
        )


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name in ("header", "words", "carries"):
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)
