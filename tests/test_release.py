from surface import of_reproduce, released, surface


def test_nothing_that_a_release_offered_is_lost():
    promised = {line for line in released() if not of_reproduce(line)}
    assert len(promised) > 1000
    assert sorted(promised - surface()) == []
