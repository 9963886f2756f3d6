import csv
import itertools

import numpy as np
import pytest

from support.command import nestedoco

METHODS = "nested", "independent", "reptile", "pooled"


def shop_rows():
    """Interleaved tasks in raw units, with a text column, a constant one, and a task of one row."""
    rng = np.random.default_rng(0)
    shop, area, is_new = rng.integers(30, size=400), rng.normal(5e4, 1e4, 400), rng.integers(2, size=400)
    sales = 1e6 + 3 * area + 2e4 * is_new + rng.normal(0, 3e4, 30)[shop] + rng.normal(0, 5e3, 400)
    names = ["=1+1", *(f"shop {k}" for k in shop[1:])]
    return [[*row[:2], ["old", "new"][row[2]], 7, row[3]] for row in zip(names, area, is_new, sales, strict=True)]


@pytest.fixture
def meta(tmp_path):
    def call(rows, *options):
        with (tmp_path / "shops.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["shop", "area", "state", "country", "sales $x_$"], *rows])
        columns = "--task", "shop", "--target", "sales $x_$"
        return nestedoco("meta", tmp_path / "shops.csv", *columns, "--json", "--out", tmp_path, *options)

    return call


def predictions(tmp_path):
    with (tmp_path / "predictions.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_raw_table_is_learned_in_its_own_units(meta, tmp_path):
    values = meta(shop_rows()).json
    mse, rows = values["mse"], predictions(tmp_path)
    assert 5e3**2 < mse["nested"] < 0.7 * min(mse["independent"], mse["pooled"])
    assert mse["nested"] == pytest.approx(np.mean([(float(row["nested"]) - float(row["target"])) ** 2 for row in rows]))
    assert sorted(values["features"]) == ["area", "state=new", "state=old"] and values["tasks"] == 31
    assert "'=1+1" in {row["task"] for row in rows}


def test_no_prediction_uses_its_own_target_or_a_later_one(meta, tmp_path):
    rows = shop_rows()
    meta(rows)
    before = predictions(tmp_path)
    for played in before[200:]:
        rows[int(played["row"]) - 1][-1] = -1e9
    meta(rows)
    after = predictions(tmp_path)
    for method in METHODS:
        assert [row[method] for row in before[:201]] == [row[method] for row in after[:201]]
        assert before[-1][method] != after[-1][method]


def test_the_seed_shuffles_unless_the_order_is_kept(meta, tmp_path):
    assert meta(shop_rows(), "--seed", 1).json["mse"] != meta(shop_rows(), "--seed", 2).json["mse"]
    meta(shop_rows(), "--keep-order")
    played = predictions(tmp_path)
    assert played[0]["row"] == "2"
    assert all(a["task"] != b["task"] or int(a["row"]) < int(b["row"]) for a, b in itertools.pairwise(played))


def test_a_missing_number_is_placed(meta):
    rows = shop_rows()
    rows[3][1] = ""
    assert "row 5, column 'area'" in meta(rows).refusal
