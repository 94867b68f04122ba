"""The studies of the three papers, for ``bayes-me reproduce``. Internal.

Their files are in the folder ``models`` at the top of a clone. A wheel has them here.
"""

from pathlib import Path

_BESIDE = Path(__file__).parents[2] / "models"
if not (Path(__file__).parent / "reproduction").is_dir():
    __path__.append(str(_BESIDE))
