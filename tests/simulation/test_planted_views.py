"""A planted difference is found by its own view, and by no other that can be blind to it."""

import pytest

from pipelines.studies.planted import VIEWS, trial
from tests.incidental import may_leave_out, undiagnosed

pytestmark = undiagnosed

# Zeros are a level too, and sensors that peak at the same hour are high at the same moments.
CANNOT_BE_BLIND = {"shape": "level", "calendar": "comovement"}


@may_leave_out
@pytest.mark.parametrize("planted", VIEWS)
def test_only_its_own_view_finds_a_planted_difference_and_leads_when_all_are_joined(planted, few_starts):
    (scores,) = trial(planted, seed=0)
    assert scores[planted] > 0.85
    assert scores["all"] > 0.8
    assert scores["is_largest"]
    blind = {view: scores[view] for view in VIEWS if view not in (planted, CANNOT_BE_BLIND.get(planted))}
    assert max(blind.values()) < 0.2, blind
