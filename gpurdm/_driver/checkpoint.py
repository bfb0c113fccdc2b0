"""Saves the finished ranges of a run, and takes them up again.

The file is an .npz of integer arrays and a JSON header, closed by a SHA-256 of them all. A run that
began with other steps, in an earlier format, keeps that part as it was, in arrays of its own.
"""

import contextlib
import hashlib
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import check_writable, replacing
from .._errors import InputError, warn
from .._version import FORMAT_VERSION, __version__
from .state import Mismatch, RunState, Saved, section_hashes

FILE_NAME = "checkpoint.npz"
SECONDS_BETWEEN_SAVES = 1.0


class Checkpoint:
    """The file in a folder. It is saved as being of the case whose `case_json` is set."""

    case_json: dict[str, Any]

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"checkpoint {folder} cannot be made a folder: {error.strerror}"
            ) from None
        check_writable(self.path, "checkpoint")
        self._stored: dict[str, Any] = {}  # the state's header, as it is on disk
        self._next_save, self._failing = 0.0, False
        self._has_warned = False  # of a mix of backends

    def begin(self, state: RunState) -> None:
        """Note what is on disk already, and remove any partial files that a kill has left."""
        for leftover in self.path.parent.glob(f".{FILE_NAME}.*.partial"):
            with contextlib.suppress(OSError):
                if time.time() - leftover.stat().st_mtime > 600:  # left by a kill
                    leftover.unlink()
        self._stored = state.header

    def note_backend(self, state: RunState, backend: str) -> None:
        """Record that a backend has counted particles, and warn if another did so before."""
        state.backends = sorted({*state.backends, backend})
        if len(state.backends) > 1 and not self._has_warned:
            self._has_warned = True
            warn(
                f"checkpoint {self.path} mixes the backends {' and '.join(state.backends)}. "
                "The result is sound, but its bits are not those of an unbroken run.",
                UserWarning,
            )

    def save_if_due(self, state: RunState, update: Callable[[], object] = tuple) -> None:
        """Save the state if that is due, once `update` has brought it up to date."""
        if time.monotonic() >= self._next_save:
            began = time.monotonic()
            update()
            self.save(state)
            # Saving a large grid takes at most a twentieth of the time.
            self._next_save = time.monotonic() + max(
                SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began)
            )

    def save(self, state: RunState) -> None:
        tally, own = state.tally, state.header
        if not (tally and (state.begun or state.inherited)) or own == self._stored:
            return
        header = own | {"format_version": FORMAT_VERSION, "gpurdm_version": __version__}
        header["case"] = section_hashes(self.case_json)
        carries = tally.carries if tally.particles >= 2**32 else tally.carries[:0]
        arrays = {
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
            "words": tally.words.astype("<u8", copy=False),
            "carries": carries.astype("<u8"),
        } | state.arrays
        try:
            with replacing(self.path) as scratch, open(scratch, "wb") as file:
                np.savez(file, sha256=_digest(arrays), **arrays)  # type: ignore[arg-type]
        except OSError as error:  # the run's result is worth more than its checkpoint
            if not self._failing:
                warn(
                    f"checkpoint {self.path} cannot be written: {error.strerror or error}. The run "
                    "goes on and tries again, and what was saved before is as it was.",
                    UserWarning,
                )
            self._failing = True
        else:
            self._stored, self._failing = own, False

    def read(self) -> Saved | None:
        """Return what is saved, if anything is. Raise a `Mismatch` if it cannot be read."""
        if not self.path.exists():
            return None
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
            raise Mismatch(f"is damaged ({cause})") from None
        if version > FORMAT_VERSION:
            raise Mismatch(f"has format version {version}, which needs a newer gpurdm")

        del arrays["header"]
        return Saved(header, arrays)


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name in dict.fromkeys(["header", "words", "carries", *arrays]):
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return np.frombuffer(digest.digest(), np.uint8)
