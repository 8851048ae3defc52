"""The model that `jaxbd fit` ran, rebuilt from its result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jaxbd.diagnostics.pooling import tree_count
from jaxbd.diagnostics.trajectories import posterior_of
from jaxbd.errors import InputError
from jaxbd.inference.result import observed_trees
from jaxbd.models.catalogue import MODELS
from jaxbd.models.settings import Settings
from jaxbd.trees.tree import Tree


def stored_settings(result: Any) -> Settings | None:
    """None if the result is of a user's own model."""
    text = posterior_of(result).attrs.get("settings")
    return None if text is None else Settings.from_json(text)


def stored_model(result: Any) -> tuple[Callable[..., None], tuple[Tree, Settings]]:
    """The NumPyro model and its arguments."""
    settings = stored_settings(result)
    if analysis := posterior_of(result).attrs.get("analysis"):
        raise InputError(
            f"This is the result of a {analysis} analysis, and only rates through time can be "
            "simulated from a stored fit. Work with it from Python, where you can pass the model."
        )
    if settings is None:
        raise InputError(
            "This result was not made by `jaxbd fit`, so it does not record its model. "
            "Work with it from Python, where you can pass the model."
        )
    if tree_count(result) > 1:
        raise InputError("This result pools several trees. Take them one at a time.")
    return MODELS[settings.model], (observed_trees(result)["tree"], settings)
