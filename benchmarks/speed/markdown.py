"""Prints the report."""


def heading(title, method):
    print(f"\n## {title}\n\n{method}")


def table(columns, rows):
    print()
    for row in (columns, ["---"] * len(columns), *rows):
        print(f"| {' | '.join(map(str, row))} |")


def targets(rows):
    table(["work", "measured", "target", "met"], rows)


def at_most(work, value, limit, shown, sound=True):
    """A row for `targets`. Speed counts for nothing where the answer was not `sound`."""
    return [work, shown(value), f"at most {shown(limit)}", _verdict(value <= limit, sound)]


def at_least(work, value, limit, shown, sound=True):
    return [work, shown(value), f"at least {shown(limit)}", _verdict(value >= limit, sound)]


def _verdict(met, sound):
    return "**no**: an answer is wrong or not `ok`" if not sound else "yes" if met else "**no**"


def duration(seconds):
    return f"{_three_digits(seconds)} s" if seconds >= 0.1 else f"{_three_digits(seconds * 1e3)} ms"


def factor(ratio):
    return f"{_three_digits(ratio)}×"


def megabytes(size):
    return f"{_three_digits(size / 1e6)} MB"


def _three_digits(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
