"""The built-in systems, one to a file. Each uses only what a user's own `System` can, so each is also an example.

Read `rsma.py` first, which is the shortest that has both a variable and a way of decoding.

    noma.py          superposition with successive cancellation
    rsma.py          rate splitting, with a common stream
    oma.py           a time slot for each user
    active.py        elements that amplify
    secrecy.py       rates that no eavesdropper can decode
    extra_beams.py   artificial noise, energy beams or radar beams
    uplink.py        the users send, and the base station combines
    multicast.py     groups of users that share a message
    typical.py       a typical problem of each kind, for tuning and benchmarks

A new one sets `name`, and is imported in `psagml/__init__.py`. Flags, files and sweeps then know it.
"""
