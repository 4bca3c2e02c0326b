"""Survey designs: columns in, a checked `Sample` out.

Each design is a way to fill the rows' weights w and three factors for each unit: q scales the unit's total, s is its
entry in its stratum's sample-size column, and a is how much it counts in the likelihood. See "One problem" in
docs/method.md.
"""
