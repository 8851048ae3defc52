"""The ready-made models, by the name that stored settings give them."""

from jaxbd.models.diversification import clade_process, diversification
from jaxbd.models.epidemic import epidemic, epidemic_process

MODELS = {"diversification": diversification, "epidemic": epidemic}
PROCESSES = {"diversification": clade_process, "epidemic": epidemic_process}
