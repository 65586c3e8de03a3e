"""The law of the responses: what the family describes, and all that follows from that.

`law.py` states what a law provides. A recipe chooses one of those in `units.py`, `rows.py` and
`known_errors.py`.
"""
