import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqrspark.lookup import Lookup

pytestmark = pytest.mark.core
KEYS = st.lists(st.integers(-3, 3) | st.integers(-(2**63), 2**63 - 1), max_size=40)


@given(KEYS, KEYS)
def test_finds_what_a_list_finds(keys, others):
    wanted = [*keys, *others]
    found = Lookup(np.array(keys, np.int64)).places(np.array(wanted, np.int64))
    assert found.tolist() == [keys.index(key) if key in keys else -1 for key in wanted]


def test_keys_that_collide_are_all_found_and_ship_without_their_slots():
    keys = np.arange(200_000.0)
    lookup = Lookup(keys)
    assert (lookup.places(np.arange(400_000.0)[::-2] - 1)[:100_000] == -1).all()
    shipped = pickle.dumps(lookup)
    assert len(shipped) < keys.nbytes + 1000
    np.testing.assert_array_equal(pickle.loads(shipped).places(keys), keys)
