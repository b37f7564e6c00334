"""Speed comparisons and replications of the papers' simulations. Run them from the checkout."""

import sys
from pathlib import Path

# The dense transcriptions in tests/reference are the baselines where no peer exists.
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
