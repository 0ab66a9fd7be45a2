"""What a commit says of itself."""

import pytest

from cqrspark.lake import write_table
from cqrspark.spark.runtime import temporary_conf


@pytest.mark.lake
@pytest.mark.slow
def test_a_delta_commit_without_a_model_keeps_the_users_metadata(spark, tmp_path):
    with temporary_conf(spark, {"spark.databricks.delta.commitInfo.userMetadata": "run 7"}):
        write_table(spark.range(1, numPartitions=1), tmp_path / "t", format="delta")
    assert spark.sql(f"DESCRIBE HISTORY delta.`{tmp_path}/t`").first().userMetadata == "run 7"
