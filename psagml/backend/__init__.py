"""What JAX needs in order to run a program: compiling and caching it, devices and meshes. Nothing here knows of radio.

cache/        every cache of compiled programs, in memory and on disk. Read this first
identity.py   digests that tell one run, or one program, from another
devices.py    the mesh over which psagml spreads its own work
meshes.py     working under a mesh that the caller has set
machine.py    `configure_jax`, which uses every core and turns the disk caches on
"""
