"""Tables, figures and timing for the benchmark commands."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import gpurdm

from .cases import ROOT

Section = Callable[[Path], None]


def run_sections(description: str, sections: Mapping[str, Section]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"by default, all of: {', '.join(sections)}")
    parser.add_argument("--into", type=Path, default=ROOT / "bench" / "out", help="for the figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {min(unknown)}")
    arguments.into.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", gpurdm.AccuracyWarning)  # steps that are too long are the point
    for name in arguments.sections or sections:
        print(f"\n## {name}", flush=True)
        sections[name](arguments.into)


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    for row in rows:
        cells = (
            f"{cell:.3g}"
            if isinstance(cell, float) and abs(cell) < 999
            else f"{cell:,.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def require(holds: object, claim: str) -> None:
    """Stop with an error unless a claim of the README holds for what was just measured."""
    if not holds:
        raise SystemExit(f"The README is wrong to say that {claim}.")


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small", frameon=False)
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=90)
    print(f"\nwrote {path.name}", flush=True)


def best_times(*tasks: Callable[[], object], rounds: int = 5) -> list[float]:
    """The least time of each. They take turns, so that a busy spell slows all alike."""
    best = [float("inf")] * len(tasks)
    for _ in range(rounds):
        for index, task in enumerate(tasks):
            began = time.perf_counter()
            task()
            best[index] = min(best[index], time.perf_counter() - began)
    return best
