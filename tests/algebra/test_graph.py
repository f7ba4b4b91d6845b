from hypothesis import given
from reference import rngs

from gridmtd.graph import earliest_forest


@given(rngs)
def test_the_earliest_forest_takes_each_edge_that_joins_two_trees(rng):
    tail, head = rng.integers(12, size=(2, int(rng.integers(25))))
    tree, taken = list(range(12)), []
    for one, other in zip(tail, head, strict=True):
        taken.append(tree[one] != tree[other])
        tree = [tree[one] if each == tree[other] else each for each in tree]
    assert earliest_forest(12, tail, head).tolist() == taken
