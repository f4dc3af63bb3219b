"""Where channels come from: a statistical model, or a ray tracer.

- `scenario.py`: `Scenario`, the settings from which channels are drawn. Read it first.
- `fading.py`: `sample`, which draws one `Problem` from a scenario.
- `scattering.py`: the scattered part of a link, in each subcarrier or fading draw.
- `geometry.py`: `line_of_sight`, a link as a differentiable function of positions.
- `ray_tracing.py`: `trace_surface` and `from_sionna`, which make a `Problem` with Sionna RT.
- `wavefronts.py`: the correction of traced paths for the near field.
"""
