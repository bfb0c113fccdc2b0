"""Takes ensembles through the model's records together, so that each record is read once.

Each site of the pool holds a shard of the particles from the first record to the last, and returns
only tallies. A shard that is lost is made again elsewhere, from the particles as they were last
fetched, and so gives the same bits.
"""

import itertools
import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from gpurdm._errors import BackendError
from gpurdm._execution.device import Device
from gpurdm._execution.pools import Lost, Pool, Site

from .case.problem import FlowProblem
from .ensemble import FIRST_PROBE, Ensemble, add_tallies
from .geometry import GridGeometry
from .models import open_model
from .models.base import ReaderOptions
from .shard import Course, Report, Shard, Share, Workshop

if TYPE_CHECKING:
    from tqdm import tqdm

_MOST_LOSSES = 4  # in a row, of one shard
_GROWTH = 1.5  # of the pool's threads, at which the particles are divided again


class _Portable:
    """A problem that can be sent to another process, which then opens the model for itself."""

    def __init__(self, problem: FlowProblem, options: ReaderOptions | None = None) -> None:
        self._problem, self._options, self.token = problem, options, problem.spec.token

    def __reduce__(self) -> tuple:
        bare: dict[str, Any] = {"model": None, "geometry": None}
        return _Portable, (
            replace(self._problem, **bare),
            self._options or self._problem.model.options,
        )

    def open(self) -> FlowProblem:
        if not self._options:
            return self._problem
        model = open_model(self._options)
        return replace(self._problem, model=model, geometry=GridGeometry(model.grid))


@dataclass(frozen=True, eq=False)
class _Call:
    """One action on the shards that a site holds. Those in `new` are made first, from their
    arguments, and taken to the `position` that the others have reached."""

    traversal: str
    numbers: list[int]
    new: dict[int, tuple]
    position: int
    action: Callable[[Shard], Report]
    is_last: bool

    def __call__(self, device: Device, store: dict, shared: _Portable) -> dict[int, Report] | Lost:
        if shared.token not in store:
            store[shared.token] = Workshop(shared.open(), device)
        for number, arguments in self.new.items():
            store[self.traversal, number] = shard = Shard(store[shared.token], *arguments)
            shard.advance(self.position)  # whose tallies were reported before it was lost
        if any((self.traversal, number) not in store for number in self.numbers):
            return Lost("its worker no longer holds the particles")
        take = store.pop if self.is_last else store.__getitem__
        return {number: self.action(take((self.traversal, number))) for number in self.numbers}


def _course(ensembles: list[Ensemble]) -> Course:
    """Return the subsegments that the ensembles still have to take, in the order in which they are
    taken. All go through one period of K before its table gives way to the next."""
    keyed = []
    for number, ensemble in enumerate(ensembles):
        own = ensemble.schedule.subsegments[ensemble.done :]
        keys = ((each.segment.interval, each.tables.period, each.span[0]) for each in own)
        # The time means of format 2 go over one span several times, and must keep their order.
        keyed += [
            (key, number, each)
            for key, each in zip(itertools.accumulate(keys, max), own, strict=True)
        ]
    return [(number, each) for _, number, each in sorted(keyed, key=lambda item: item[:2])]


class Traversal:
    """One pass of some ensembles' batches through the records, to the last output.

    With `keep`, the devices keep tables for a later pass. With `inspects`, the reports tell what
    was found in the records.
    """

    def __init__(
        self, ensembles: list[Ensemble], pool: Pool, keep: bool = False, inspects: bool = False
    ) -> None:
        self._ensembles = [each for each in ensembles if each.count]
        self._pool, self._keep, self._inspects = pool, keep, inspects
        self._problem, self._token = ensembles[0].plan.problem, uuid.uuid4().hex
        self._course, self._position, self._fetched_at = _course(self._ensembles), 0, 0
        self._divide_among(self._useful_sites())

    def _useful_sites(self) -> list[Site]:
        most = max(each.count for each in self._ensembles) // self._pool.smallest_range
        return self._pool.sites()[: max(most, 1)]

    def _divide_among(self, sites: list[Site]) -> None:
        """Plan one shard for each site, in proportion to its threads."""
        self._homes = dict(enumerate(sites))
        # The fractions of each tallied ensemble at which the shards begin and end.
        sizes = np.cumsum([0, *(site.threads for site in sites)])
        self._bounds = sizes / sizes[-1]
        self._made: set[int] = set()

    def _take_on_new_sites(self) -> None:
        """Divide the particles again if the pool has grown enough to repay moving them."""
        sites = self._useful_sites()
        offered, used = (sum(s.threads for s in set(own)) for own in (sites, self._homes.values()))
        if offered >= _GROWTH * used:
            self.fetch(is_last=True)
            self._divide_among(sites)

    def run(self, bar: "tqdm", after_leg: Callable[[Report], object] = id) -> None:
        """Go through the course in legs that last as long as the pool's ranges. `after_leg` gets
        the first shard's report, and may `fetch`. At the end, only probes have their state."""
        spans = [each.span for _, each in self._course] or [(0.0, 0.0)]
        start, size = self._problem.releases.times.min(), 1.0
        bar.n = bar.last_print_n = 0  # `reset` would show a bar that is still within its delay
        bar.total = max(end for _, end in spans) - start
        while self._position < len(self._course):
            if self._position:
                self._take_on_new_sites()
            began, end = time.perf_counter(), min(self._position + int(size), len(self._course))
            reports = self._on_shards(methodcaller("advance", end))
            for number, _ in self._course[self._position : end]:
                self._ensembles[number].done += 1
            self._position, seconds = end, time.perf_counter() - began
            size = max(min(int(size) * self._pool.range_seconds / max(seconds, 1e-6), 2 * size), 1)
            after_leg(reports[0])
            if (reached := spans[end - 1][1]) - start > bar.n:
                bar.set_postfix_str(self._problem.clock.words(reached), refresh=False)
                bar.update(reached - start - bar.n)
        probes = [n for n, each in enumerate(self._ensembles) if each.first == FIRST_PROBE]
        self._fetch(probes, is_last=True)

    def fetch(self, is_last: bool = False) -> None:
        """Bring every ensemble's state and tallies up to date. After the last fetch, the sites
        drop their shards."""
        self._fetch(list(range(len(self._ensembles))), is_last)
        self._fetched_at = self._position

    def _fetch(self, numbers: list[int], is_last: bool) -> None:
        reports = self._on_shards(methodcaller("fetch", numbers), is_last)
        for number in numbers:
            parts = [each.states[number] for each in reports if number in each.states]
            self._ensembles[number].state = np.hstack(parts) if parts[1:] else parts[0]

    def _shares(self, shard: int) -> dict[int, Share]:
        """Return a shard's part of each ensemble. The first shard has all paths and probes."""
        shares = {}
        for number, each in enumerate(self._ensembles):
            bounds = self._bounds[shard : shard + 2] if each.is_tallied else [0, shard == 0]
            if own := range(*(round(bound * each.count) for bound in bounds)):
                state = None if each.state is None else each.state[:, own.start : own.stop]
                plan = each.plan.cells, each.plan.single_samples
                shares[number] = Share(plan, each.seed, each.schedule, each.first, own, state)
        return shares

    def _on_shards(self, action: Callable[[Shard], Report], is_last: bool = False) -> list[Report]:
        """Have every shard do something, and add their reports to the ensembles."""
        found: dict[int, Report] = {}
        for _ in range(_MOST_LOSSES):
            calls = {}
            for site in dict.fromkeys(site for n, site in self._homes.items() if n not in found):
                numbers = [n for n, home in self._homes.items() if home == site and n not in found]
                new = {n: self._arguments(n) for n in numbers if n not in self._made}
                calls[site] = _Call(self._token, numbers, new, self._position, action, is_last)
                self._made |= set(new)
            values = self._pool.call_at(calls, _Portable(self._problem))
            lost = {site: value for site, value in values.items() if isinstance(value, Lost)}
            for value in values.values():
                found |= {} if isinstance(value, Lost) else value
            if lost:
                self._rehouse(set(lost))
            if len(found) == len(self._homes):
                return [self._take_in(found[number]) for number in self._homes]
        cause = next(iter(lost.values()))
        raise BackendError(
            f"a flow's particles were lost {_MOST_LOSSES} times in a row: {cause}. "
            "The workers may lack the memory for its tables."
        )

    def _arguments(self, shard: int) -> tuple:
        inspects = self._inspects and shard == 0
        return self._shares(shard), self._course, self._fetched_at, self._keep, inspects

    def _rehouse(self, lost: set[Site]) -> None:
        """Move the shards of some lost sites to those that have fewest."""
        moving = [number for number, site in self._homes.items() if site in lost]
        alive, load = (
            self._pool.sites(),
            Counter(site for site in self._homes.values() if site not in lost),
        )
        for number in moving:
            self._homes[number] = site = min(alive, key=lambda each: (each in lost, load[each]))
            load[site] += 1
        self._made -= set(moving)

    def _take_in(self, report: Report) -> Report:
        for number, tallies in report.tallies.items():
            add_tallies(self._ensembles[number].tallies, tallies)
        for (number, output), places in report.places.items():
            if (paths := self._ensembles[number].paths) is not None:
                paths[:3, :, output] = places
        return report
