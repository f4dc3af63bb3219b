"""Small dense algebra and smooth functions. Nothing here knows of radio.

    linalg.py   complex products and the inverse, in plain JAX. Read this first
    planes.py   the same algebra on real arrays, tuned for the search of the dual uplink
    lanes.py    the same algebra for many starts at once, tuned for the general search
    fusion.py   two ways to steer XLA's CPU compiler, which the tuned forms share
    soft.py     a minimum with a smooth slope
    trig.py     a cosine and a sine that vectorise

Each tuned function names the plain one that it must equal, and `tests/numerics` holds it to that.
"""
