"""Time to a 1 % interval: `auto` against the fastest OpenTURNS method that is right."""

from dataclasses import dataclass
from functools import partial
from statistics import geometric_mean, median

from benchmarks.speed import markdown as md
from benchmarks.speed.cases import EXPECTED, WIDEST_INTERVAL, half_width_of, is_ok, is_right, load_case
from benchmarks.speed.peer_methods import BLOCK_SIZES, RTOL, sampling_answers
from benchmarks.speed.peer_models import MODELS, failure_event

METHOD = f"""\
The interval is the 95 % half-width relative to pf, and both sides use one thread. reldsl's time is the first `auto` \
analysis of a freshly loaded model, dataset included, with imports warm (the median over fresh loads).

OpenTURNS gets a symbolic function, checked against the `.rel` file at random points. It runs Monte Carlo, importance \
sampling around each design point that one of four optimisers finds, and subset simulation. The first two use the \
fastest block size from {BLOCK_SIZES[0]} to {BLOCK_SIZES[-1]:,}. Its sampling time is scaled to 1 % by the square of \
the interval reached, and the time spent choosing settings is not counted. An answer is right where its interval is \
within ±{WIDEST_INTERVAL * 100:.0f} % and the reference lies within twice that interval, plus the reference's own \
error. The fastest right method is shown. A ratio in bold is a case that reldsl loses."""


@dataclass(frozen=True)
class OurAnswer:
    seconds: float
    method: str
    sound: bool


def ours(bench, name):
    # The first round is left out: it imports what this case needs.
    runs = [bench.timed(partial(load_case(name).analyze, "g", workers=1)) for _ in range(1 + bench.size(3, 1))][1:]
    result = runs[0][1]
    pf, half_width = result.pf.item(), half_width_of(result)
    sound = is_ok(result) and is_right(name, pf, half_width) and half_width <= RTOL * pf
    return OurAnswer(median(seconds for seconds, _ in runs), result["method"].item(), sound)


def theirs(bench, name):
    answers = sampling_answers(bench, failure_event(name))
    right = [answer for answer in answers if is_right(name, answer.pf, answer.half_width)]
    return min(right, key=lambda answer: answer.seconds_to_rtol, default=None)


def case_row(name, own, peer):
    start = [f"`{name}`", f"`{own.method}`" + ("" if own.sound else " (**not right**)"), md.duration(own.seconds)]
    if peer is None:
        return [*start, "none is right", "", "", "left out"]
    ratio = peer.seconds_to_rtol / own.seconds
    shown = md.factor(ratio) if ratio >= 1 else f"**{md.factor(ratio)}**"
    return [*start, peer.method, f"{100 * peer.half_width / peer.pf:.1f} %", md.duration(peer.seconds_to_rtol), shown]


def report(bench):
    md.heading("Time to a 1 % interval", METHOD)
    own = {name: ours(bench, name) for name in EXPECTED}
    peers = {name: theirs(bench, name) for name in MODELS}
    md.table(
        ["case", "reldsl's method", "time", "OpenTURNS' method", "interval reached", "time to 1 %", "ratio"],
        [case_row(name, own[name], peer) for name, peer in peers.items()],
    )
    compared = {name: peer.seconds_to_rtol for name, peer in peers.items() if peer}
    slowest = sorted(own, key=lambda name: -own[name].seconds)
    md.targets(
        [
            md.at_least(
                f"speed against OpenTURNS, geometric mean of {len(compared)} cases",
                geometric_mean(seconds / own[name].seconds for name, seconds in compared.items()),
                5,
                md.factor,
                all(own[name].sound for name in compared),
            ),
            md.at_most(
                f"the slowest of all {len(own)} cases, `{slowest[0]}`",
                own[slowest[0]].seconds,
                2,
                md.duration,
                all(answer.sound for answer in own.values()),
            ),
        ]
    )
    print(
        f"\nThe median is {md.duration(median(own[name].seconds for name in compared))} for reldsl and "
        f"{md.duration(median(compared.values()))} for OpenTURNS. reldsl's next slowest cases are "
        + ", ".join(f"`{name}` ({md.duration(own[name].seconds)})" for name in slowest[1:4])
        + "."
    )
    if unsound := [f"`{name}`" for name, answer in own.items() if not answer.sound]:
        print(f"reldsl's answer is wrong, not `ok` or wider than 1 % on {', '.join(unsound)}.")
