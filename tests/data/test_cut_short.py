"""A file that was not copied to its end never passes for a smaller table."""

import pandas as pd
import pyreadstat
import pytest

import geofpca
from geofpca import DataError, DataWarning

TABLE = pd.DataFrame({"subject": [1, 2] * 20, "time": range(40), "value": 0.5})
WRITERS = {
    "csv.gz": TABLE.to_csv,
    "csv.zip": TABLE.to_csv,
    "xlsx": TABLE.to_excel,
    "parquet": TABLE.to_parquet,
    "feather": TABLE.to_feather,
    "dta": TABLE.to_stata,
    "sav": lambda path: pyreadstat.write_sav(TABLE, str(path)),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_it_is_refused(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"visits.{ending}")
    content = path.read_bytes()
    for size in range(20, len(content), len(content) // 10):
        path.write_bytes(content[:size])
        with pytest.raises(DataError, match="damaged"):
            geofpca.read(path)


def test_a_transport_file_gets_a_warning(tmp_path):
    pyreadstat.write_xport(TABLE, str(path := tmp_path / "visits.xpt"))
    assert geofpca.read(path).n_observations == 40
    path.write_bytes(path.read_bytes()[:-24])
    with pytest.warns(DataWarning, match="cut short"):
        assert geofpca.read(path).n_observations == 39
