import pytest
from hypothesis import given
from hypothesis import strategies as st

import oodlo
from oodlo import OodloError
from oodlo.method.partition import dealt_partition, explicit_partition, kept_classes, random_partition


@given(st.integers(4, 120), st.data(), st.integers(0, 2**32 - 1))
def test_random_parts_cover_the_classes_evenly(count, data, seed):
    k = data.draw(st.integers(2, count))
    parts = random_partition(count, k, seed)
    assert sorted(label for part in parts for label in part) == list(range(count))
    assert len(parts) == k
    assert max(map(len, parts)) - min(map(len, parts)) <= 1


def test_a_seed_names_one_partition_for_good():
    # RandomState(0).permutation(10) is 2 8 4 9 1 6 7 3 0 5.
    assert random_partition(10, 5, 0) == ((2, 8), (4, 9), (1, 6), (3, 7), (0, 5))
    assert random_partition(10, 5, 1) != random_partition(10, 5, 0)


@pytest.mark.parametrize("k", [3, 5, 10, 20])
def test_groups_are_dealt_across_the_parts(k):
    groups = [list(range(start, 100, 20)) for start in range(20)]
    parts = dealt_partition(groups, 100, k, seed=0)
    assert max(map(len, parts)) - min(map(len, parts)) <= 1
    for group in groups:
        shares = [len(set(group) & set(part)) for part in parts]
        assert max(shares) - min(shares) <= 1


def test_kept_classes_are_the_rest_in_order():
    assert kept_classes([3, 0], 5) == (1, 2, 4)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([[0, 1], [2]], r"\[3\] are missing"),
        ([[0, 1], [1, 2, 3]], r"\[1\] appear more than once"),
        ([[0, 1], [2, 3, 4]], r"\[4\] do not exist"),
        ([[0, 1, 2], [3]], "keep at least two"),
        ([[0, 1], [2, 3], []], "empty"),
    ],
)
def test_bad_explicit_parts_are_named(parts, message):
    with pytest.raises(OodloError, match=message):
        explicit_partition(parts, 4)


@pytest.mark.parametrize(("count", "k"), [(10, 11), (10, 1), (2, 2), (3, 2)])
def test_impossible_sizes_are_refused(count, k):
    with pytest.raises(OodloError):
        random_partition(count, k, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((2, 2), "at least three"), ((10, 11), "Choose k between 2 and 10"), ((["a"], 2), "whole number")],
)
def test_the_public_function_names_its_own_arguments(arguments, message):
    with pytest.raises(OodloError, match=message):
        oodlo.partition(*arguments)
