"""`python -m craniux`: the `craniux` command, for where scripts are not on the path."""

from importlib import metadata

if __name__ == "__main__":
    metadata.distribution("craniux").entry_points.select(group="console_scripts")["craniux"].load()()
