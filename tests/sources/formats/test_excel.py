import pandas as pd
import pytest

import qcdstream as qs


def test_excel(long, assert_same, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Readings from the north mast"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        long.to_excel(book, sheet_name="2024", index=False, startrow=2, startcol=1)
    assert_same(qs.open_series(path))
    with pd.ExcelWriter(path, mode="a") as book:
        long.to_excel(book, sheet_name="Copy")
    with pytest.raises(qs.QcdstreamError, match=r"'2024', 'Copy'. Choose one with sheet"):
        qs.open_series(path)
    assert_same(qs.open_series(path, sheet="copy"))
