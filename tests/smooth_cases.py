"""The reference cases for smooth rates."""

import json
from pathlib import Path

import jax.numpy as jnp

REFERENCE = json.loads((Path(__file__).parent / "processes/smooth_reference.json").read_text())


def rate_functions(case):
    def function(form):
        return {
            "constant": lambda age: form["value"],
            "exponential": lambda age: form["a"] * jnp.exp(form["b"] * age),
            "logistic": lambda age: (
                form["y0"]
                + (form["y1"] - form["y0"]) / (1 + jnp.exp(form["r"] * (form["mid"] - age)))
            ),
            "linear_interpolation": lambda age: jnp.interp(
                age, jnp.array(form["ages"], float), jnp.array(form["values"], float)
            ),
        }[form["type"]]

    return {name: function(form) for name, form in case["rates"].items()}
