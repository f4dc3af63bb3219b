from psagml.cli.main import run

run()
