"""The objects that users hold. They read arguments and present results, and leave the mathematics to lower layers.

Start at `Design.fit` in `design.py`, which lists the steps of a fit, and go on to `Fit.confint` in `fit.py`.
"""
