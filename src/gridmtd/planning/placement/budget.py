"""`Budget` as `studies/increments.py` imports it. It is defined in `model/money.py`."""

from gridmtd.model.money import Budget as Budget
