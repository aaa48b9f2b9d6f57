"""Cases whose answers were computed independently; each file's ``method`` says how."""

import pytest
from cases import build, close, reference_cases

MEASURES = {
    "queue_length": lambda s, at: s.queue_length.pmf(at),
    "level_sf": lambda s, at: s.level.sf(at),
    "level_mean": lambda s: s.level.mean(),
    "mean_queue_length": lambda s: s.queue_length.mean(),
    "mean_workload": lambda s: s.workload.mean(),
    "mean_response": lambda s: [s.response_time(i).mean() for i in range(len(s.loss))],
    "loss": lambda s: s.loss,
    "background": lambda s: s.background,
    "top_color": lambda s: s.top_color,
}


@pytest.mark.parametrize("case", reference_cases(), ids=lambda case: case["name"])
def test_every_entry_matches(case):
    solution = build(case["model"]).solve()
    for name, expected in case["expect"].items():
        if isinstance(expected, dict):
            actual = MEASURES[name](solution, [float(key) for key in expected])
            close(actual, list(expected.values()), 1e-11)
        else:
            close(MEASURES[name](solution), expected, 1e-11)
    assert max(solution.residuals().values()) < 1e-11
