"""Train the paper's optimizer for one scenario, and test it on fresh channels.

Usage: python train_example.py [--meta-steps S] [--batch-size B] [--out WEIGHTS] [--quick]

It needs only an installed psagml, and uses whatever devices JAX finds. Run it again to carry on after an interruption.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import jax

import psagml

SCENARIO = psagml.Scenario(elements=48, antennas=16, users_t=3, users_r=3, snr_db=0.0)


def show(report: Any) -> None:
    if report.validated:
        print(f"step {report.step:6d}: held-out WSR {report.wsr:.4f}", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--meta-steps", type=int, default=3000)
    parser.add_argument("--batch-size", type=int, default=16, help="a GPU has room for many more")
    parser.add_argument("--out", default="weights.safetensors")
    parser.add_argument("--quick", action="store_true", help="a trial at tiny sizes, whose figures mean nothing")
    args = parser.parse_args(argv)
    scenario, channels, test_channels = SCENARIO, 1024, 256
    if args.quick:
        scenario, channels, test_channels = psagml.Scenario(elements=4, antennas=4), 10, 4
        args.meta_steps, args.batch_size = 1, 2

    print("devices:", jax.local_devices())
    train_key, test_key = jax.random.split(jax.random.key(0))
    trained = psagml.train(
        train_key,
        psagml.PsaGml(),
        scenario,
        meta_steps=args.meta_steps,
        batch_size=args.batch_size,
        realizations=channels,
        report=show,
        out=args.out,
    )
    print("wrote", args.out)

    problems = psagml.sample_many(test_key, scenario, test_channels)
    for label, method in {"pso": "pso", "psa-gml, shipped": "psa-gml", "psa-gml, trained here": trained}.items():
        print(f"{label}: mean WSR {psagml.solve_many(test_key, problems, method).wsr.mean():.4f} bit/s/Hz")


if __name__ == "__main__":
    main()
