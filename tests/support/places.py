from pathlib import Path

SUPPORT = Path(__file__).parent
DATA, ROOT = SUPPORT.parent / "data", SUPPORT.parents[1]
