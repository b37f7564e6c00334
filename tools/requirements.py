"""Print the requirements of an extra, or with --lowest the oldest versions that we allow."""

import sys
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


def requirements(extra: str) -> list[str]:
    found = []
    for requirement in PROJECT["optional-dependencies"][extra]:
        if requirement.startswith("spcore["):
            for inner in requirement.removeprefix("spcore[").removesuffix("]").split(","):
                found += requirements(inner)
        else:
            found.append(requirement)
    return found


if __name__ == "__main__":
    if sys.argv[1] == "--lowest":
        declared = PROJECT["dependencies"] + [r for e in sys.argv[2:] for r in requirements(e)]
        print(*(requirement.replace(">=", "==") for requirement in declared))
    else:
        print(*requirements(sys.argv[1]))
