"""A damaged saved fit is refused at once. It neither hangs nor opens with other numbers."""

import subprocess
import sys
from pathlib import Path

import h5py
import pytest

import bayes_me as bme
from tests.helpers import ignoring

SAVED = Path(__file__).parents[1] / "results" / "saved"
OLDEST = SAVED / "v1-py311-poisson_ar-gql.nc"
#: In a process of its own, since nothing can interrupt a loop within HDF5. It prints the start of
#: each block whose loss is not refused, and changes what is read.
LOSE_EACH_BLOCK = """
import sys
from pathlib import Path
from bayes_me import DataError
from bayes_me.io import saved_fits
source, copy, end = Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
def read(path):
    found = saved_fits.read(path, lambda fit: fit)[0]
    return found.data, found.result.values, found.groups
whole, (data, values, groups) = source.read_bytes(), read(source)
for start in range(0, min(end, len(whole)), 512):
    copy.write_bytes((whole[:start] + bytes(512) + whole[start + 512 :])[: len(whole)])
    try:
        found = read(copy)
    except DataError:
        continue
    same = all(found[2][name].identical(group) for name, group in groups.items())
    if not (same and found[0].equals(data) and (found[1] == values).all()):
        print(start)
"""


@pytest.mark.parametrize("end", [5000, pytest.param(10**6, marks=pytest.mark.slow)])
def test_the_loss_of_any_block_is_refused_or_harmless(tmp_path, end):
    command = [sys.executable, "-c", LOSE_EACH_BLOCK, OLDEST, tmp_path / "fit.nc", str(end)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (result.returncode, result.stdout) == (0, ""), result.stderr


def test_a_chunk_that_its_index_has_lost_is_not_read_as_missing_values(tmp_path):
    whole = (SAVED / "v1-py311-glmm-nuts.nc").read_bytes()
    with h5py.File(SAVED / "v1-py311-glmm-nuts.nc") as file:
        address = file["posterior/coefficient"].id.get_chunk_info(0).byte_offset
    # In the index, the chunk's address is followed by the key at which the array ends.
    key = whole.index(address.to_bytes(8, "little")) + 8
    (path := tmp_path / "fit.nc").write_bytes(whole[:key] + bytes(40) + whole[key + 40 :])
    with pytest.raises(bme.DataError, match="damaged"):
        bme.load(path)


@pytest.mark.parametrize("array", ["observed_data/subject", "observed_data/row"])
def test_a_changed_label_is_refused(tmp_path, array):
    with ignoring(bme.SpecificationWarning):  # it is to be fitted again
        bme.load(OLDEST).save(path := tmp_path / "fit.nc")
    bme.load(path)
    with h5py.File(path) as file:
        place = file[array].id.get_offset()
    whole = path.read_bytes()
    path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
    with pytest.raises(bme.DataError, match="damaged"):
        bme.load(path)
