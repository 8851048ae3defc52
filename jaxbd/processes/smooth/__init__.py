"""The birth-death process whose rates are functions of age."""
