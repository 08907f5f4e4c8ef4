"""A panel written in a random layout, spelling and format reads back as it was."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from file_formats import read

NAMES = ["GDP", "Prices, all items", "Ölpreis", "rate (%)", "M2", "S&P 500", "wage; hourly"]
COUNTRIES = ["Atlantis", "Korea, Rep.", "Côte d'Or", "MU"]
SPELLINGS = {
    "Y": ["%Y"],
    "Q": ["%YQ%q", "%Y-Q%q", "Q%q %Y"],
    "M": ["%Y-%m", "%YM%m", "%b %Y", "%Y-%m-01", "01.%m.%Y"],
}


def one_series_a_column(rng, panel, spell):
    names = list(panel.columns)
    rows = [
        [c, t, *map(spell, row)] for (c, t), row in zip(panel.index, panel.to_numpy(), strict=True)
    ]
    head = [["country", "date", *names]]
    if len(panel.index.unique(0)) == 1 and rng.random() < 0.7:
        rows, head = [row[1:] for row in rows], [head[0][1:]]
        if rng.random() < 0.5:
            head.append(["Transform:", *rng.integers(1, 8, len(names)).tolist()])
    return head + rows[:: rng.choice([1, -1])]


def one_series_a_row(rng, panel, spell):
    order = slice(None, None, rng.choice([1, -1]))
    rows = [
        [country, name, f"X{j}", *map(spell, panel.loc[country][name].to_numpy()[order])]
        for country in panel.index.unique(0)
        for j, name in enumerate(panel.columns)
    ]
    rng.shuffle(rows)
    return [["Country Name", "Series Name", "Series Code", *panel.index.unique(1)[order]], *rows]


def one_value_a_row(rng, panel, spell):
    rows = [
        [country, name, time, spell(value), "AE"[rng.integers(2)], "index"]
        for name in panel.columns
        for (country, time), value in panel[name].items()
        if value == value or rng.random() < 0.5
    ]
    rng.shuffle(rows)
    heads = [
        ["REF_AREA", "MEASURE", "TIME_PERIOD", "OBS_VALUE", "OBS_STATUS", "UNIT"],
        ["country", "variable", "date", "value", "flag", "unit"],
    ]
    order = rng.permutation(6)
    return [[row[i] for i in order] for row in [heads[rng.integers(2)], *rows]]


@pytest.mark.slow
@pytest.mark.parametrize("layout", [one_series_a_column, one_series_a_row, one_value_a_row])
@pytest.mark.parametrize("seed", range(40))
def test_a_panel_reads_back(tmp_path, layout, seed):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    freq, length = pick("YQM"), rng.integers(13, 30)
    times = pd.period_range(str(rng.integers(1950, 2000)), periods=length, freq=freq)
    countries = rng.permutation(COUNTRIES)[: rng.integers(1, 4)].tolist()
    names = rng.permutation(NAMES)[: rng.integers(2, 5)].tolist()
    values = (rng.normal(size=(len(countries), length, len(names))) * pick([1, 100, 1e5])).round(4)
    values[:, 1:-1][rng.random(values[:, 1:-1].shape) < 0.05] = np.nan
    index = pd.MultiIndex.from_product([countries, times.strftime(pick(SPELLINGS[freq]))])
    panel = pd.DataFrame(np.vstack(values), index, names)

    delimiter, gap = pick([",", ";", "\t", "workbook"]), pick(["", "NA", "..", ":"])
    mark = pick(".,") if delimiter in ";\t" else "."

    def spell(value):
        if np.isnan(value):
            return gap
        return value if delimiter == "workbook" else f"{value:.4f}".replace(".", mark)

    rows = layout(rng, panel, spell)
    rows = (
        [["National accounts"], []] * pick([0, 1])
        + rows
        + [[], ["Source: a yearbook"]] * pick([0, 1])
    )
    path = tmp_path / ("data.xlsx" if delimiter == "workbook" else "data.csv")
    if delimiter == "workbook":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        with path.open(
            "w", encoding=pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), newline=""
        ) as file:
            quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            csv.writer(file, delimiter=delimiter, quoting=quoting).writerows(rows)

    frame = read(path)[0].endog
    assert (sorted(frame.columns), len(frame)) == (sorted(names), len(panel))
    for country, expected in zip(countries, values, strict=True):
        part = frame.loc[country] if len(countries) > 1 else frame
        np.testing.assert_array_equal(part[names], expected)
        assert pd.PeriodIndex(part.index.astype(str), freq=freq).equals(times)
