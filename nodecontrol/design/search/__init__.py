"""The search over mode sequences that every design of a network, and predictive control, share.

The objective is smooth within one mode sequence, and has a kink or a plateau where that changes. `descend`
crosses many kinks with steps of a set size. `refine` keeps the linear pieces that it meets, and lets a QP
choose each step. A point counts only once the event-triggered solver has evaluated it.
"""
