import itertools
from xml.etree import ElementTree

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.api import bound_model
from reldsl.report.graph_layout import Lane, layout
from reldsl.report.graph_svg import graph_svg

SVG = "{http://www.w3.org/2000/svg}"


def drawn(text):
    return ElementTree.fromstring(graph_svg(bound_model(reldsl.loads(text))))


def boxes(root):
    """By heading: the note, and the left edge."""
    groups = [(group.findall(f"{SVG}text"), group.find(f"{SVG}rect")) for group in root.findall(f"{SVG}g")]
    return {texts[0].text: (texts[1].text, float(box.get("x"))) for texts, box in groups if texts}


def test_every_declaration_stands_left_of_its_users(margin, margin_text):
    root = drawn(margin_text)
    found = boxes(root)
    assert found.keys() == set(margin.graph)
    assert found["R"][0] == "random, kN"
    assert all(found[used][1] < found[user][1] for used, user in margin.graph.edges)
    assert sum("marker-end" in path.attrib for path in root.iter(f"{SVG}path")) == len(margin.graph.edges)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=30))
def test_a_layout_keeps_every_edge_and_lets_nothing_overlap(pairs):
    graph = nx.DiGraph([sorted(pair) for pair in pairs if pair[0] != pair[1]])
    placed = layout(graph, node_pitch=10, lane_pitch=2)
    column = {node: place for place, nodes in enumerate(placed.columns) for node in nodes}
    assert all(column[end] == column[start] + 1 for start, end in placed.links.edges)
    arrows = {(getattr(start, "source", start), end) for start, end in placed.links.edges if not isinstance(end, Lane)}
    assert arrows == set(graph.edges)
    for pair in (pair for nodes in placed.columns for pair in itertools.pairwise(nodes)):
        assert placed.y[pair[1]] - placed.y[pair[0]] >= sum(1 if isinstance(n, Lane) else 5 for n in pair) - 1e-9


@pytest.mark.parametrize("used", ["x0", "x{}"], ids=["wide", "deep"])
def test_thousands_of_declarations_fit_a_page_and_are_all_counted(used):
    lets = "\n".join(f"let x{row + 1} = {used.format(row)} + 1" for row in range(2000))
    root = drawn(f"random x0 ~ Normal(0, 1)\n{lets}\nlimit g = x2000")
    notes = [note for note, _ in boxes(root).values()]
    assert sum(int(note.split()[0].replace(",", "")) if "×" in note else 1 for note in notes) == 2002
    assert max(float(root.get("width")), float(root.get("height"))) < 1600
    assert "g" in boxes(root)


def test_a_title_stays_text():
    root = drawn('model "</title><script>&\x1b"\nconst σ = 1')
    assert root.find(f"{SVG}title").text.endswith("</title><script>&?")
    assert boxes(root).keys() == {"σ"}
