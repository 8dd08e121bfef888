from itertools import product

import pytest

from dhproxy.lab.sweep.grid import Row
from dhproxy.lab.sweep.plots import draw, figures


def rows(traces=("a", "b"), policies=("lru",), ks=(1, 6), Zs=(1, 10, 50)):
    counts = dict.fromkeys(("requests", "hits", "delayed_hits", "misses"), 0)
    return [
        Row(
            trace=trace,
            policy=policy,
            k=k,
            Z=Z,
            total_latency=100 * Z + k,
            **{"ratio_lower": k + Z, "ratio_upper": k + Z + 0.5, **counts},
        )
        for trace, k, Z, policy in product(traces, ks, Zs, policies)
    ]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def points(line):
    return line.get_xydata().tolist()


def test_latency_has_a_line_for_each_trace_at_the_k_nearest_5():
    figure = figures(rows())["latency-vs-Z"]
    assert legend(figure) == ["a", "b"]
    assert points(figure.axes[0].lines[0]) == [[1, 106], [10, 1006], [50, 5006]]
    assert figure.get_suptitle().endswith("k=6")


def test_a_ratio_is_a_band_between_its_bounds():
    figure = figures(rows())["ratio-vs-k"]
    assert [axes.get_title() for axes in figure.axes] == ["a", "b"]
    assert legend(figure) == ["1", "10", "50"]
    assert points(figure.axes[0].lines[1]) == [[1, 11.5], [6, 16.5]]
    band = figure.axes[0].collections[1].get_paths()[0].vertices.tolist()
    assert set(map(tuple, band)) == {(1, 11), (1, 11.5), (6, 16), (6, 16.5)}


def test_the_cloud_has_every_row_and_the_bound():
    near, far = figures(rows())["ratio-vs-Zk"].axes
    assert [x for x, _ in points(near.lines[0])] == [1, 10, 50, 6, 60, 300]
    assert points(far.lines[-1]) == [[1, 8], [300, 2400]]


def test_several_policies_are_the_lines_of_every_figure():
    drawn = figures(rows(policies=("lru", "fifo")))
    assert [legend(figure) for figure in drawn.values()] == [["lru", "fifo"]] * 4
    assert drawn["ratio-vs-k"].get_suptitle().endswith("Z=10")


def test_many_values_are_thinned_but_keep_their_ends():
    labels = legend(figures(rows(ks=range(1, 31)))["ratio-vs-Z"])
    assert (len(labels), labels[0], labels[-1]) == (8, "1", "30")


@pytest.mark.filterwarnings("error")
def test_names_stay_text_and_one_point_is_enough():
    names = ("_$\\oops$<b>", "日本語", "long" * 50)
    for image in draw(rows(names, ks=(1,), Zs=(1,)), "svg").values():
        assert b"<b>" not in image
        assert b"_$\\oops$&lt;b&gt;" in image
