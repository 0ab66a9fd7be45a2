"""Which drift stops a night's write."""

import pytest

from cqrspark.diagnostics.drift.findings import no_findings, with_finding
from cqrspark.workflows.nightly.drift_gate import broken_features, moved_shares


@pytest.mark.parametrize(
    ("kind", "before", "now", "is_broken"),
    [
        ("missing", 0.0, 0.15, True),
        ("missing", 0.08, 0.15, False),
        ("unseen", 0.0, 0.15, False),
        ("unseen", 0.2, 0.9, True),
    ],
)
def test_only_a_sudden_move_is_a_broken_feature(kind, before, now, is_broken):
    earlier = moved_shares(with_finding(no_findings(), "x", kind, before, "", flagged=False))
    tonight = with_finding(no_findings(), "x", kind, now, "moved", flagged=True)
    assert len(broken_features(tonight, earlier)) == is_broken
