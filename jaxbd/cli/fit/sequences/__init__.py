"""`jaxbd fit --alignment`: the tree and its rates together."""
