from hypothesis import given
from hypothesis import strategies as st

from oodlo.method.selection import EpochResult, choose, contenders


def history(pairs):
    return [EpochResult(epoch, *pair) for epoch, pair in enumerate(pairs, start=1)]


def test_a_runner_up_takes_over_when_the_best_accuracy_rises():
    results = history([(80, 5), (81.5, 8), (81, 9), (83, 12), (90, 30)])
    assert [choose(results[:count], delta=2).epoch for count in range(1, 6)] == [1, 1, 1, 2, 5]
    assert [result.epoch for result in contenders(results[:3], delta=2)] == [1, 2]


def test_the_bound_includes_its_edge_despite_rounding():
    assert choose(history([(100 * (56 / 100), 9), (100 * (54 / 100), 1)]), delta=2).epoch == 2
    assert choose(history([(100 * (55 / 100), 9), (100 * (53 / 100), 1)]), delta=2).epoch == 2
    assert choose(history([(55, 9), (52.99, 1)]), delta=2).epoch == 1


def test_ties_go_to_accuracy_and_then_to_the_later_epoch():
    assert choose(history([(90, 0), (91, 0), (91, 0), (90, 0)]), delta=2).epoch == 3


@given(st.lists(st.tuples(st.integers(80, 88), st.integers(0, 5)), min_size=1, max_size=25), st.integers(0, 4))
def test_keeping_only_contenders_never_loses_the_winner(pairs, delta):
    results, kept = history(pairs), []
    for result in results:
        kept = contenders([*kept, result], delta)
    best = max(accuracy for accuracy, _ in pairs)
    winner = choose(results, delta)
    assert winner in kept
    assert winner.accuracy >= best - delta
    assert winner.detection_error == min(error for accuracy, error in pairs if accuracy >= best - delta)
