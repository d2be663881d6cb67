"""Time and memory of a model against one a tenth of its size."""

from benchmarks.speed import markdown as md
from benchmarks.speed.own_process import measure

LEAST_BYTES = 1e6
METHOD = f"""\
Each model is loaded from text and analysed with the default options of its method on one thread, in a process of its \
own. Time and peak resident memory are net of start-up: they count from the end of a small model of the same kind. \
Memory under {md.megabytes(LEAST_BYTES)} cannot be told from the allocator's slack, and counts as that much."""


def many_variables(count):
    return f"""
        random x[{count}] ~ LogNormal(mean=1, cov=0.1)
        random R ~ LogNormal(mean=1.4, cov=0.1)
        limit g = R - sum(x) / {count}
    """


def family_of_modes(count):
    return f"""
        random R[{count}] ~ LogNormal(mean=300, cov=0.1)
        random S ~ Gumbel(mean=100, cov=0.2)
        limit member = R - S
        system g = series(member)
    """


def separate_modes(count):
    lines = ["random S ~ Gumbel(mean=100, cov=0.2)"]
    for index in range(count):
        lines += [
            f"random R{index} ~ LogNormal(mean={300 + 30 * index / count}, cov=0.1)",
            f"limit member{index} = R{index} - S",
        ]
    return "\n".join([*lines, f"system g = series({', '.join(f'member{index}' for index in range(count))})"])


def long_file(count):
    """Every line is used: each `let` builds on the one before."""
    steps = (count - 4) // 2
    lines = ["random R ~ LogNormal(mean=300, cov=0.1)", "random S ~ Gumbel(mean=100, cov=0.2)", "let load0 = S"]
    for index in range(1, steps + 1):
        lines += [
            f"const share{index} = {index / steps**2:.15f}",
            f"let load{index} = load{index - 1} + share{index} * S",
        ]
    return "\n".join([*lines, f"limit g = R - load{steps}"])


# What is counted, the model's text for a size, the larger size, and the method.
PAIRS = [
    ("variables", many_variables, 10_000, "form"),
    ("modes in series, as a family", family_of_modes, 1000, "form"),
    ("modes in series, as a family", family_of_modes, 1000, "auto"),
    ("modes in series, as separate limits", separate_modes, 1000, "form"),
    ("modes in series, as separate limits", separate_modes, 1000, "auto"),
    ("lines", long_file, 50_000, "form"),
]


def report(bench):
    md.heading("Scaling", METHOD)
    rows, verdicts = [], []
    for counted, text_of, full_size, method in PAIRS:
        largest, options = bench.size(full_size, full_size // 5), {"method": method, "workers": 1}
        sizes = (largest // 10, largest)
        small, large = runs = [measure(bench, text_of(size), options, warm_up=text_of(12)) for size in sizes]
        rows += [
            [f"{size:,} {counted}", f"`{method}`", md.duration(run.seconds), md.megabytes(run.added)]
            for size, run in zip(sizes, runs, strict=True)
        ]
        work, sound = f"{largest:,} {counted}, against {sizes[0]:,}, `{method}`", small.ok and large.ok
        memory = max(large.added, LEAST_BYTES) / max(small.added, LEAST_BYTES)
        verdicts += [
            md.at_most(f"{work}: time", large.seconds / small.seconds, 15, md.factor, sound),
            md.at_most(f"{work}: memory", memory, 15, md.factor, sound),
        ]
    md.table(["model", "method", "time", "memory"], rows)
    md.targets(verdicts)
