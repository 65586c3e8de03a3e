"""How well each unit and each row agrees with the fit."""
