"""The ready-made models, by the name that stored settings give them."""

from jaxbd.models.diversification import diversification
from jaxbd.models.epidemic import epidemic

MODELS = {"diversification": diversification, "epidemic": epidemic}
