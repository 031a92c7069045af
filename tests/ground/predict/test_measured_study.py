import pytest

from studies.measured_predictions import report


@pytest.mark.study
def test_the_npsm_wins_on_every_edge_that_it_was_not_fitted_to(data):
    assert "The NPSM wins all 9 comparisons" in report(data)
