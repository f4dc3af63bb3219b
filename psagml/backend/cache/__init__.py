"""Every cache of compiled programs. A program is looked for in memory, then on disk, and only then compiled.

    memory.py      the one cache in this process, and `call_compiled`. Read this first
    compiling.py   compiling in a thread, so that the next program can be traced meanwhile
    disk.py        whole programs on disk, which save tracing as well as compiling
    jax_cache.py   JAX's own cache on disk, which saves compiling: turning it on, and repairing it
    folders.py     the user's cache folder

What is found on disk gets run, so only its owner may be able to write there.
"""
