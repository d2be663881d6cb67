"""One tilted FFT convolution on a lattice.

Convolution by FFT follows Sakamoto, Mori and Sekioka (1997) and Penmetsa and Grandhi (2003). The masses are tilted
before they are shared between nodes, which keeps the tilted mean and the normalising factor free of lattice error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from reldsl.arrays import Floats
from reldsl.probability.term_cells import Cells, Tilt, expand

_LOG_ALIASED = 32.0  # the tilted mass outside the window is below exp(-32)
_BLOCK_VALUES = 1 << 20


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
    def covering(cls, cells: Cells, tilt: Tilt, nodes: int) -> Lattice:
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


def lattice_probabilities(cells: Cells, tilt: Tilt, lattice: Lattice, thresholds: Floats) -> tuple[Floats, Floats]:
    """P(sum <= t), and the part of its error that a finer lattice would not reveal."""
    terms, nodes = int(cells.counts.sum()), np.arange(lattice.size)
    places = (thresholds - cells.counts @ lattice.origins) / lattice.step - lattice.first
    spread, log_scale = _convolve(cells, tilt.theta, lattice)
    on_nodes = np.zeros(lattice.size)
    if lattice.holds_atoms:
        flat = replace(cells, mass=np.where(cells.low == cells.high, cells.mass, 0.0))
        on_nodes, log_atoms = _convolve(flat, tilt.theta, lattice)
        on_nodes *= math.exp(log_atoms - log_scale)
        spread -= on_nodes

    def untilting(at: Floats) -> Floats:
        return np.asarray(np.exp(np.minimum(log_scale + tilt.theta * lattice.step * (lattice.first + at), 600.0)))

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


def _convolve(cells: Cells, theta: float, lattice: Lattice) -> tuple[Floats, float]:
    """The sum's tilted masses on the nodes, and the logarithm of the factor by which they were normalised."""
    size, step = lattice.size, lattice.step
    spectrum, log_scale = np.ones(size // 2 + 1, dtype=complex), 0.0
    each = max(1, _BLOCK_VALUES // (size + cells.mass.shape[1]))
    for start in range(0, len(cells.counts), each):
        block = slice(start, start + each)
        counts, live = cells.counts[block], cells.mass[block] > 0
        rows = np.nonzero(live)[0]
        low = (cells.low[block] - lattice.origins[block, None])[live] / step
        span = (cells.high[block] - cells.low[block])[live] / step
        pieces = np.floor(span / max(0.7, span.sum() / (2 * _BLOCK_VALUES))).astype(int) + 1
        cell, piece = expand(pieces)
        places, rows = low[cell] + (piece + 0.5) * (span / pieces)[cell], rows[cell]
        exponents = (np.log(cells.mass[block][live]) - np.log(pieces))[cell] - theta * step * places
        peaks = np.maximum.reduceat(exponents, np.searchsorted(rows, np.arange(len(counts))))
        masses, left = np.exp(exponents - peaks[rows]), np.floor(places)
        nodes, passed_on = rows * size + left.astype(int) % size, masses * (places - left)
        shared = np.bincount(nodes, masses - passed_on, len(counts) * size).reshape(-1, size)
        shared += np.roll(np.bincount(nodes, passed_on, len(counts) * size).reshape(-1, size), 1, axis=1)
        sums = shared.sum(axis=1)
        spectra = fft.rfft(shared / sums[:, None])
        spectra[counts > 1] **= counts[counts > 1, None]
        spectrum *= spectra.prod(axis=0)
        spectrum[np.abs(spectrum) < 1e-100] = 0  # subnormal numbers are very slow
        log_scale += float(counts @ (peaks + np.log(sums)))
    return np.roll(fft.irfft(spectrum, size), -lattice.first), log_scale


def _atom_grid(cells: Cells, finest: float) -> tuple[Floats, float] | None:
    """Where the sum has atoms on an even grid: one atom of each row, and the spacing (0 for a single atom)."""
    flat = (cells.low == cells.high) & (cells.mass > 0)
    if not flat.any(axis=1).all():
        return None
    origins = cells.low.min(axis=1, where=flat, initial=np.inf)
    spacing = 0.0
    for gap in np.unique((cells.low - origins[:, None])[flat])[1:]:
        # Euclid's algorithm, to within rounding.
        larger, smaller = float(gap), spacing
        while smaller > 1e-10 * gap:
            larger, smaller = smaller, abs(math.remainder(larger, smaller))
        spacing = larger
        if spacing < finest:
            return None
    return origins, spacing
