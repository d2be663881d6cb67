"""Clocks and repeats."""

import time
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True)
class Bench:
    quick: bool = False
    cpu_time: bool = False

    def size(self, full, quick):
        return quick if self.quick else full

    def timed(self, work):
        """The seconds that one call takes, and its result."""
        clock = time.process_time if self.cpu_time else time.perf_counter
        start = clock()
        result = work()
        return clock() - start, result

    def rounds(self, works, repeats):
        """The seconds of each work in each round. They take turns, so that a drift in the machine's speed meets all."""
        rounds = [[self.timed(work)[0] for work in works] for _ in range(repeats)]
        return list(zip(*rounds, strict=True))

    def medians(self, works, repeats):
        return [median(times) for times in self.rounds(works, repeats)]


def median_ratio(first, second):
    """Of two works' times, round by round."""
    return median(a / b for a, b in zip(first, second, strict=True))
