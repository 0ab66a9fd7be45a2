"""The saved model: one JSON document with a format version and a checksum. Needs no Spark."""

import hashlib
import json
from typing import Any, NamedTuple

from cqrspark.conformal.calibrator import calibrator_kinds
from cqrspark.errors import ModelError
from cqrspark.learners.custom import trusting_code
from cqrspark.saved.contents import ModelContents
from cqrspark.saved.format_2_series import new_series, table  # noqa: F401
from cqrspark.storable import UnknownTypeError, from_plain, to_plain
from cqrspark.transforms.series import state  # noqa: F401
from cqrspark.transforms.transform import transform_kinds

# The modules that are imported and not used register the types that they store.

# Each format only adds types and optional fields to the one before.
FORMAT_VERSION = 3
FILE_NAME = "model.json"


def checksum(plain: Any) -> str:
    """The SHA-256 of a JSON value, in hexadecimal. The order of its keys does not matter."""
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def model_id(model: ModelContents) -> str:
    """Twelve hexadecimal digits that name a model by its contents.

    They ignore the label's name and the output prefix, which a command may change.
    """
    return _id_of(to_plain(model))


def _id_of(plain: dict[str, Any]) -> str:
    renamed = dict.fromkeys(("label_col", "output_prefix"))
    ignored: dict[str, Any] = {"plain_settings": {**plain["plain_settings"], **renamed}}
    if "nightly" in plain:
        # A night that is run again has to give the same id, at another hour and table version.
        ignored["facts"] = None
    return checksum(plain | ignored)[:12]


class ModelHeader(NamedTuple):
    """What a model's file says of itself.

    Attributes:
        id: The model's id, or None if its contents do not match its checksum.
        replaces: The id of the model whose place it first took, if its directory keeps versions.
    """

    id: str | None
    replaces: str | None


def header(data: bytes) -> ModelHeader | None:
    """Read a file's header without building the model. It is None if the file is no model's."""
    try:
        document = json.loads(data)
        stated, plain = str(document["sha256"]), document["model"]
        version = _id_of(plain) if checksum(plain) == stated else None
        return ModelHeader(version, document.get("replaces"))
    except (ValueError, KeyError, TypeError, RecursionError):
        return None


def dumps(model: ModelContents) -> bytes:
    """The bytes of the model's file."""
    plain = to_plain(model)
    return _written({"format_version": FORMAT_VERSION, "sha256": checksum(plain), "model": plain})


def replacing(data: bytes, version: str | None) -> bytes:
    """The same file, with `version` as the `ModelHeader.replaces`."""
    return _written({**json.loads(data), "replaces": version}) if version else data


def _written(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode() + b"\n"


def loads(data: bytes, where: str, trust_code: bool = False) -> ModelContents:
    """Read a model from its file's bytes. Raise `ModelError` if it is damaged or too new.

    Args:
        where: The model's location, for messages.
        trust_code: Whether a custom learner's pickled code may be loaded.
    """

    def damaged(cause: str) -> ModelError:
        return ModelError(
            f"The model at {where} is damaged: {cause}. Restore it from a copy, or fit it again."
        )

    try:
        document = json.loads(data)
        version = document["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged("its file is truncated or is not a model") from None
    if type(version) is not int or version < 1:
        raise damaged("its format_version is not a version")
    if version > FORMAT_VERSION:
        raise ModelError(
            f"The model at {where} has format version {version}, which is newer than this "
            f"cqrspark reads ({FORMAT_VERSION}). Upgrade cqrspark."
        )
    if document.get("sha256") != checksum(document.get("model")):
        raise damaged("it was altered, and no longer matches its checksum")
    transform_kinds(), calibrator_kinds()  # Importing them registers the types that they store.
    try:
        with trusting_code(trust_code):
            model = from_plain(document["model"], ModelContents)
        model.check_scores()
    except ModelError:
        raise
    except UnknownTypeError as unknown:
        raise ModelError(
            f"The model at {where} holds a part of the type {unknown.args[0]!r:.80}, which this "
            "cqrspark does not have. Load it with the cqrspark that fitted it, or a later one."
        ) from None
    except Exception as error:
        raise damaged(f"its parts do not fit together ({error!r:.200})") from error
    return model
