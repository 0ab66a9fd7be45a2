"""A model that was fitted with a transform or an output which this installation lacks."""

import json

import pytest

from cqrspark import ModelError
from cqrspark.saved import model_format
from tests.servers import ROOT


def test_it_is_not_called_damaged():
    document = json.loads((ROOT / "tests/lake/format_1/model.json").read_text())
    document["model"]["source"]["learner"]["predictor"]["type"] = "shifted"
    document["sha256"] = model_format.checksum(document["model"])
    with pytest.raises(ModelError, match="type 'shifted', which this cqrspark does not have"):
        model_format.loads(json.dumps(document).encode(), "there")
