"""The settings, spelt out for editors. `make reference` makes this file."""

from typing import TYPE_CHECKING

from cqrspark.setting_params import SettableParams

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from datetime import timedelta
    from typing import Any, Literal

    from pyspark.ml.param import Param
    from sklearn.base import BaseEstimator
    from typing_extensions import Self

    from cqrspark.learners.interface import Learner


class SettingKeywords(SettableParams):
    """It adds nothing when a program runs. An editor reads only source, and finds these."""

    if TYPE_CHECKING:
        label_col: Param[Any]
        feature_cols: Param[Any]
        exclude_cols: Param[Any]
        coverage: Param[Any]
        method: Param[Any]
        symmetric: Param[Any]
        learner: Param[Any]
        learner_params: Param[Any]
        quantile_cols: Param[Any]
        tune: Param[Any]
        train_fraction: Param[Any]
        max_train_rows: Param[Any]
        train_on: Param[Any]
        num_workers: Param[Any]
        worker_timeout: Param[Any]
        key_cols: Param[Any]
        time_col: Param[Any]
        group_cols: Param[Any]
        confidence: Param[Any]
        bounds: Param[Any]
        output_prefix: Param[Any]
        seed: Param[Any]
        point_col: Param[Any]
        calibration: Param[Any]
        horizon: Param[Any]
        series_cols: Param[Any]
        quantiles: Param[Any]
        distribution: Param[Any]
        total_cols: Param[Any]
        weight_col: Param[Any]

        def __init__(
            self,
            *,
            label_col: str = "label",
            feature_cols: str | Sequence[str] | None = None,
            exclude_cols: str | Sequence[str] | None = None,
            coverage: float | Sequence[float] = 0.9,
            method: Literal["cqr", "cqr-m", "cqr-r"] = "cqr",
            symmetric: bool = True,
            learner: Literal["boosting", "forest", "network", "linear", "auto"]
            | Learner
            | BaseEstimator = "boosting",
            learner_params: Mapping[str, Any] | None = None,
            quantile_cols: Sequence[str] | None = None,
            tune: Literal["score", "width", "coverage", "none"] = "score",
            train_fraction: float = 0.8,
            max_train_rows: int | None = None,
            train_on: Literal["driver", "workers"] = "driver",
            num_workers: int | None = None,
            worker_timeout: int = 120,
            key_cols: str | Sequence[str] | None = None,
            time_col: str | None = None,
            group_cols: str | Sequence[str] | None = None,
            confidence: float | None = None,
            bounds: Sequence[float | str | None] | None = (None, None),
            output_prefix: str = "",
            seed: int = 0,
            point_col: str | None = None,
            calibration: Literal["auto", "backtest", "split"] = "auto",
            horizon: str | float | timedelta | None = None,
            series_cols: str | Sequence[str] | None = None,
            quantiles: float | Sequence[float] | None = None,
            distribution: bool = False,
            total_cols: str | Sequence[str] | None = None,
            weight_col: str | None = None,
        ) -> None:
            """Choose the settings.

            Args:
                label_col: The numeric column to cover.
                feature_cols: The columns to learn from. By default they are all the usable ones.
                exclude_cols: Columns not to learn from.
                coverage: The share of the labels that the intervals cover. A list gives several
                    levels.
                method: The conformity score.
                symmetric: False calibrates each tail by itself.
                learner: What predicts the quantiles: a built-in learner, a scikit-learn regressor
                    or your own.
                learner_params: The options of a built-in learner, such as `max_rounds`.
                quantile_cols: Another model's (lower, median, upper) or (lower, upper), in place of
                    a learner.
                tune: What chooses the two quantiles of a band.
                train_fraction: The share that trains, of the labelled rows that are not held out.
                    In a backtest it is the share before the first window.
                max_train_rows: The most rows that train on the driver. The default is a million, or
                    as many as fit in 800 MB and in `spark.driver.maxResultSize`.
                train_on: Where the learner trains. Workers take every training row, for boosting or
                    the network.
                num_workers: The tasks that train on workers. The default is every slot, but at most
                    8 without GPUs, and 2 under Spark Connect.
                worker_timeout: How many seconds to wait for slots, or for a silent worker.
                key_cols: The columns that name a row, or that tie rows together, as a customer
                    does.
                time_col: A date, a time or a number. Set it if the rows to score come after the
                    history.
                group_cols: Coverage holds within each group of rows that are equal in these
                    columns.
                confidence: The chance that this very model reaches `coverage`. It widens the
                    intervals.
                bounds: Known limits of the label, each a number or a column, such as `(0,
                    'seats')`. Without a lower one, a label that is never negative gets 0.
                output_prefix: It is put before each new column's name.
                seed: It decides the split and the learner's random choices.
                point_col: Your own model's prediction, made without these rows' labels. The learner
                    learns its error.
                calibration: `auto` is a backtest if there are a `time_col` and a learner, and else
                    a split.
                horizon: How far ahead rows are scored, such as `7 days`, or a number if the time is
                    one. By default it is a quarter of the backtest's span.
                series_cols: The columns that name a series. Each series is forecast from its own
                    past.
                quantiles: One-sided bounds to add: 0.95 gives the column `quantile_95`.
                distribution: True allows `probability_above`.
                total_cols: The columns that name a bundle of rows, whose sum `totals` covers.
                weight_col: How much each row counts. Coverage is then a share of the weight.
            """

        def setParams(  # type: ignore[override]
            self,
            *,
            label_col: str = ...,
            feature_cols: str | Sequence[str] | None = ...,
            exclude_cols: str | Sequence[str] | None = ...,
            coverage: float | Sequence[float] = ...,
            method: Literal["cqr", "cqr-m", "cqr-r"] = ...,
            symmetric: bool = ...,
            learner: Literal["boosting", "forest", "network", "linear", "auto"]
            | Learner
            | BaseEstimator = ...,
            learner_params: Mapping[str, Any] | None = ...,
            quantile_cols: Sequence[str] | None = ...,
            tune: Literal["score", "width", "coverage", "none"] = ...,
            train_fraction: float = ...,
            max_train_rows: int | None = ...,
            train_on: Literal["driver", "workers"] = ...,
            num_workers: int | None = ...,
            worker_timeout: int = ...,
            key_cols: str | Sequence[str] | None = ...,
            time_col: str | None = ...,
            group_cols: str | Sequence[str] | None = ...,
            confidence: float | None = ...,
            bounds: Sequence[float | str | None] | None = ...,
            output_prefix: str = ...,
            seed: int = ...,
            point_col: str | None = ...,
            calibration: Literal["auto", "backtest", "split"] = ...,
            horizon: str | float | timedelta | None = ...,
            series_cols: str | Sequence[str] | None = ...,
            quantiles: float | Sequence[float] | None = ...,
            distribution: bool = ...,
            total_cols: str | Sequence[str] | None = ...,
            weight_col: str | None = ...,
        ) -> Self:
            """Change some settings, and keep the others."""
