import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import reldsl
from reldsl.report.numerals import distinct, probability, probability_headings
from reldsl.report.tables import tables_of
from reldsl.results.dataset import frame_of

quick = settings(max_examples=300, derandomize=True, deadline=None)
probabilities = st.floats(1e-300, 1, exclude_max=True) | st.floats(0.1, 15.9).map(lambda power: 1 - 10**-power)
MODEL = "const p = 0.9999999\nrandom x ~ Normal(0, 1)\nlet y = 2 * x\nlimit g = -Phi_inv(p) - x"


@quick
@given(probabilities)
def test_a_probability_keeps_the_digits_of_its_nearer_end(p):
    shown = float(probability(p))
    assert (shown, 1 - shown) == pytest.approx((p, 1 - p), rel=5.1e-3, abs=0)


@quick
@given(st.lists(probabilities, min_size=1, max_size=4), st.integers(3, 16))
def test_different_probabilities_never_share_a_heading(levels, power):
    levels = sorted({*levels, levels[0] * (1 - 10.0**-power)})
    for headings in probability_headings(levels), distinct(levels):
        assert len(set(headings)) == len(levels)
        read = [float(text.removesuffix(" %")) / (100 if "%" in text else 1) for text in headings]
        assert read == pytest.approx(levels, rel=1e-5, abs=0)
        assert max(read) < 1


@pytest.mark.filterwarnings("ignore::reldsl.RelWarning")
def test_every_quantile_that_was_asked_for_is_printed_under_its_own_heading():
    ds = reldsl.loads(MODEL).propagate("y", probabilities=[1e-6, 0.05, 0.5, 0.999, 0.999999, 0.9999999])
    assert tables_of(frame_of(ds))[0].header[3:-2] == ["1e-06", "5 %", "50 %", "99.9 %", "0.999999", "0.9999999"]


def test_a_pf_close_to_one_reads_as_itself_everywhere(ax):
    model = reldsl.loads(MODEL)
    ds = model.analyze(sweep={"p": [0.9999999, 0.99999999]})
    assert ds.beta.values.ravel() == pytest.approx(special.ndtri([1e-7, 1e-8]))
    assert [row[1:4] for row in tables_of(frame_of(ds))[0].rows] == [
        [text, text, f"{text} .. {text}"] for text in ("0.9999999", "0.99999999")
    ]
    assert ds.isel(p=0).rel.importances(ax=ax).get_title() == "Importances: g, p = 0.9999999"
    assert 'class="number">0.9999999<' in model._repr_html_()
