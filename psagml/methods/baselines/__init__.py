"""The baselines against which a design is compared, one to a file.

    random.py           a random surface with zero forcing. It is the shortest method
    random_surface.py   a random surface with the best precoder
    ao.py               the PSA-GML paper's alternating optimisation, from one start or several
    wmmse.py            WMMSE, alternating with gradient steps on the surface
    wmmse_precoder.py   WMMSE's update of the precoder

A new baseline is a subclass of `Method` with a `name` and a `design`, which is then listed in `registry.METHODS`.
"""
