"""One tilted FFT convolution on a lattice.

Convolution by FFT follows Sakamoto, Mori and Sekioka (1997) and Penmetsa and Grandhi (2003). The masses are tilted
before they are shared between nodes, which keeps the tilted mean and the normalising factor free of lattice error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from reldsl.arrays import Floats, Ints
from reldsl.probability.term_cells import TermCells, Tilt, expand

_LOG_ALIASED = 32.0
"""The tilted mass outside the window is below exp(-32), which is near rounding."""
_BLOCK_VALUES = 1 << 19
"""It bounds the memory of one block of arrays."""
_FEW_ROWS = 32
"""Up to this many rows go in one block at full length: grouping them by length costs more calls than it saves."""


@dataclass(frozen=True)
class Lattice:
    """Node j holds the sum `counts @ origins + (first + j) * step`. Row i's own nodes pass through `origins[i]`."""

    origins: Floats
    step: float
    first: int
    size: int
    holds_atoms: bool
    """Every term has atoms, and they all lie on nodes."""

    @classmethod
    def covering(cls, cells: TermCells, tilt: Tilt, nodes: int) -> Lattice:
        """About `nodes` nodes over the sum's support, or the part that Bernstein's inequality leaves to it."""
        counts, terms = cells.counts, int(cells.counts.sum())
        farthest = float(np.maximum(cells.most - tilt.means, tilt.means - cells.least).max())
        reach = math.sqrt(2.5 * _LOG_ALIASED * tilt.variance) + 2 / 3 * _LOG_ALIASED * farthest
        mean = counts @ tilt.means
        start, end = max(counts @ cells.least, mean - reach), min(counts @ cells.most, mean + reach)
        step, origins = float(end - start) / nodes, cells.least
        atoms = _atom_grid(cells, step / 2)
        if atoms is not None:
            origins, spacing = atoms
            step = spacing / 2 ** max(math.ceil(math.log2(spacing / step)), 0) if spacing else step
        # Sharing moves each term by less than a node, at random.
        margin = min(terms, math.ceil(math.sqrt(_LOG_ALIASED / 2 * terms))) + 2
        first = math.floor((start - counts @ origins) / step) - margin
        size = fft.next_fast_len(math.ceil((end - start) / step) + 2 * margin + 1, real=True)
        return cls(origins, step, first, size, atoms is not None)


def lattice_probabilities(
    cells: TermCells, theta: float, lattice: Lattice, thresholds: Floats, without: TermCells | None = None
) -> tuple[Floats, Floats]:
    """P(sum <= t), and the part of its error that a finer lattice would not reveal.

    `without` is a part of `cells`: the outcomes in which every term lies in it are left out.
    """
    terms, nodes = int(cells.counts.sum()), np.arange(lattice.size)
    places = (thresholds - cells.counts @ lattice.origins) / lattice.step - lattice.first
    spread, log_scale = _convolve(cells, theta, lattice)

    def masses_of(part: TermCells) -> Floats:
        if part.is_empty:
            return np.zeros(lattice.size)
        masses, log_part = _convolve(part, theta, lattice)
        return masses * math.exp(log_part - log_scale)

    on_nodes = masses_of(cells.atoms) if lattice.holds_atoms else np.zeros(lattice.size)
    if without is not None:
        spread -= masses_of(without)
        on_nodes -= masses_of(without.atoms) if lattice.holds_atoms else 0.0
    spread -= on_nodes

    def untilting(at: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(log_scale + theta * lattice.step * (lattice.first + at), 600.0)))

    def up_to(masses: Floats, at: Floats) -> Floats:
        return np.asarray(np.interp(at, nodes + 0.5, masses.cumsum()))

    weights = untilting(nodes)
    nearest = np.round(places)
    last_node = nearest - (thresholds < cells.counts @ lattice.origins + (lattice.first + nearest) * lattice.step)
    probabilities = up_to(spread * weights, places) + up_to(on_nodes * weights, last_node + 0.5)
    # Mass bunched at the threshold is split in half by every lattice; it shows as a spike above its surroundings.
    blur = 1 + 2 * math.sqrt(terms / 6)
    sums = up_to(spread, places + blur * np.array([[-2], [-1], [1], [2]]))
    spike = np.abs(2 * (sums[2] - sums[1]) - (sums[3] - sums[0]))
    rounding = 1e-13 * math.sqrt(terms)
    return np.clip(probabilities, 0.0, 1.0), np.minimum((spike + rounding) * untilting(places), 1.0)


def _convolve(cells: TermCells, theta: float, lattice: Lattice) -> tuple[Floats, float]:
    """The sum's tilted masses on the nodes, and the logarithm of the factor by which they were normalised."""
    size = lattice.size
    starts = np.floor((cells.least - lattice.origins) / lattice.step).astype(int)
    lengths = np.ceil((cells.most - lattice.origins) / lattice.step).astype(int) - starts + 2
    spectrum, log_scale = np.ones(size // 2 + 1, dtype=complex), 0.0
    for rows, length in _blocks(cells, lengths, size):
        shared, log_sums = _shared(cells, rows, theta, lattice, starts[rows], length)
        counts = cells.counts[rows]
        log_scale += float(counts @ log_sums)
        # Short laws are convolved in pairs, at their own length, for as long as that is below the lattice's.
        while 2 * shared.shape[1] <= size and len(shared) > 1:
            doubled, half = 2 * shared.shape[1], len(shared) // 2
            spectra = fft.rfft(shared, doubled)
            spectra[half : 2 * half] *= spectra[:half]
            shared, counts = fft.irfft(spectra[half:], doubled), counts[half:]
        spectra = fft.rfft(shared, size)
        spectra[counts > 1] **= counts[counts > 1, None]
        spectrum *= spectra.prod(axis=0)
        spectrum[np.abs(spectrum) < 1e-100] = 0  # subnormal numbers are very slow
    return np.roll(fft.irfft(spectrum, size), int(cells.counts @ starts) - lattice.first), log_scale


def _blocks(cells: TermCells, lengths: Ints, size: int) -> Iterator[tuple[Ints, int]]:
    """Rows to take together, and the nodes that each needs. Rows on fewer than `size` nodes have equal counts."""
    many = len(lengths) > _FEW_ROWS
    lengths = np.minimum(2 ** np.ceil(np.log2(lengths)).astype(int), size) if many else np.full(len(lengths), size)
    kinds = lengths + np.where(lengths < size, size * cells.counts, 0)
    for kind in np.unique(kinds):
        rows = np.flatnonzero(kinds == kind)
        length = int(lengths[rows[0]])
        each = max(1, _BLOCK_VALUES // (length + cells.mass.shape[1]))
        yield from ((rows[start : start + each], length) for start in range(0, len(rows), each))


def _shared(
    cells: TermCells, rows: Ints, theta: float, lattice: Lattice, starts: Ints, length: int
) -> tuple[Floats, Floats]:
    """Each row's tilted masses, in pieces shorter than a step, shared between the nodes from its `starts` on.

    Gives them normalised, and the logarithms of their sums.
    """
    live = cells.mass[rows] > 0
    low = (cells.low[rows] - lattice.origins[rows, None])[live] / lattice.step
    span = (cells.high[rows] - cells.low[rows])[live] / lattice.step
    pieces = np.floor(span / max(0.7, span.sum() / (4 * _BLOCK_VALUES))).astype(int) + 1
    cell, piece = expand(pieces)
    places, owners = low[cell] + (piece + 0.5) * (span / pieces)[cell], np.nonzero(live)[0][cell]
    exponents = (np.log(cells.mass[rows][live]) - np.log(pieces))[cell] - theta * lattice.step * places
    peaks = np.maximum.reduceat(exponents, np.searchsorted(owners, np.arange(len(rows))))
    masses, left = np.exp(exponents - peaks[owners]), np.floor(places)
    nodes, passed_on = owners * length + (left.astype(int) - starts[owners]) % length, masses * (places - left)
    shared = np.bincount(nodes, masses - passed_on, len(rows) * length).reshape(-1, length)
    shared += np.roll(np.bincount(nodes, passed_on, len(rows) * length).reshape(-1, length), 1, axis=1)
    sums = shared.sum(axis=1)
    return shared / sums[:, None], peaks + np.log(sums)


def _atom_grid(cells: TermCells, finest: float) -> tuple[Floats, float] | None:
    """Where the sum has atoms on an even grid: one atom of each row, and the spacing (0 for a single atom)."""
    if cells.atoms.is_empty:
        return None
    origins, spacing = cells.atoms.least, 0.0
    for gap in np.unique((cells.low - origins[:, None])[cells.atoms.mass > 0])[1:]:
        # Euclid's algorithm, to within rounding.
        larger, smaller = float(gap), spacing
        while smaller > 1e-10 * gap:
            larger, smaller = smaller, abs(math.remainder(larger, smaller))
        spacing = larger
        if spacing < finest:
            return None
    return origins, spacing
