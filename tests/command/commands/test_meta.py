import csv
import itertools
import json

import numpy as np
import pytest

import nestedoco as no
from nestedoco_cli.output import Output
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
def meta(tmp_path, monkeypatch):
    # Figures are built, but not rendered, which would take most of the time.
    monkeypatch.setattr(Output, "figure", lambda *arguments: None)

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
    for method in *METHODS, "lower", "upper":
        assert [row[method] for row in before[:201]] == [row[method] for row in after[:201]]
        assert before[-1][method] != after[-1][method]


def test_the_seed_shuffles_unless_the_order_is_kept(meta, tmp_path):
    assert meta(shop_rows(), "--seed", 1).json["mse"] != meta(shop_rows(), "--seed", 2).json["mse"]
    meta(shop_rows(), "--keep-order")
    played = predictions(tmp_path)
    assert played[0]["row"] == "2"
    assert all(a["task"] != b["task"] or int(a["row"]) < int(b["row"]) for a, b in itertools.pairwise(played))


def test_rows_with_no_target_are_predicted_and_not_learned(meta, tmp_path):
    rows = shop_rows()[:120]
    gappy = [[*row[:-1], ["", "NA"][k % 2]] if k % 10 == 3 else row for k, row in enumerate(rows)]
    expected = meta([row for k, row in enumerate(rows) if k % 10 != 3]).json["mse"]
    values = meta(gappy).json
    assert (values["mse"], values["without_target"], values["rows"]) == (expected, 12, 120)
    errors = [
        float(row["nested"]) - rows[int(row["row"]) - 1][-1] for row in predictions(tmp_path) if not row["target"]
    ]
    assert len(errors) == 12 and np.median(np.abs(errors)) < 1.5e4


def labelled(labels):
    """The shops, with their sales cut into classes of equal size."""
    rows = shop_rows()[:200]
    ranks = np.argsort(np.argsort([row[-1] for row in rows]))
    return [[*row[:-1], labels[rank * len(labels) // len(rows)]] for row, rank in zip(rows, ranks, strict=True)]


@pytest.mark.parametrize("labels", [("no", "yes"), ("high", "low", "middle")])
def test_classes_get_chances_and_a_log_loss(meta, tmp_path, labels):
    values, rows = meta(labelled(labels)).json, predictions(tmp_path)
    assert values["classes"] == list(labels)
    assert values["log_loss"]["nested"] == pytest.approx(
        -np.mean([np.log(float(r[f"p({r['target']})"])) for r in rows])
    )
    assert values["log_loss"]["nested"] < min(0.85 * np.log(len(labels)), values["log_loss"]["pooled"])
    assert [sum(float(row[f"p({label})"]) for label in labels) for row in rows] == pytest.approx([1] * len(rows))
    again = nestedoco("meta", tmp_path / "shops.csv", "--model", tmp_path / "model.npz", "--out", tmp_path, "--json")
    assert "are not learned again" in again.err and "log_loss" not in again.json and len(predictions(tmp_path)) == 200


def test_a_saved_model_predicts_known_and_new_tasks(meta, tmp_path):
    rows = shop_rows()
    newcomer = [row for row in rows if row[0] == "shop 5"]
    meta([row for row in rows[:350] if row[0] != "shop 5"])
    asked = [[*row[:-1], ""] for row in rows[350:] if row[0] != "shop 5"] + [[*newcomer[0][:-1], ""], *newcomer[1:]]
    truth = np.array([row[-1] for row in rows[350:] if row[0] != "shop 5"] + [row[-1] for row in newcomer])

    def predict(header, table, *options):
        with (tmp_path / "new.csv").open("w", newline="") as file:
            csv.writer(file).writerows([header, *table])
        return nestedoco("meta", tmp_path / "new.csv", "--model", tmp_path / "model.npz", "--out", tmp_path, *options)

    header = ["shop", "area", "state", "country", "sales $x_$"]
    assert predict(header, asked, "--json").json["new_tasks"] == 1
    found = {
        name: np.array([float(row[name]) for row in predictions(tmp_path)])
        for name in ("nested", "lower", "upper", "known_task")
    }
    widths, first = found["upper"] - found["lower"], len(asked) - len(newcomer)
    assert found["known_task"].tolist() == [1] * first + [0] * len(newcomer)
    assert np.sqrt(np.mean(np.delete(found["nested"] - truth, first + 1) ** 2)) < 7e3  # the noise is 5e3
    assert np.mean((found["lower"] < truth) & (truth < found["upper"])) > 0.8
    assert widths[first + 1] > 3 * widths[first]  # the newcomer's first row, and the one predicted after all its others

    assert predict(["state", "area", "shop"], [[row[2], row[1], row[0]] for row in asked[:first]]).code == 0
    assert [float(row["nested"]) for row in predictions(tmp_path)] == pytest.approx(found["nested"][:first])
    assert "no column 'area'" in predict(["shop", "state"], [["shop 1", "old"]]).refusal
    assert len(no.MetaModel.load(tmp_path / "model.npz").initial["weights"]) == 3


def test_a_model_file_of_format_2_still_opens(request, tmp_path):
    (tmp_path / "new.csv").write_text("shop,area,state\nshop 1,52000,old\nelsewhere,,new\n")
    model = request.config.rootpath / "tests/fixtures/meta-table-format-2.npz"
    assert nestedoco("meta", tmp_path / "new.csv", "--model", model, "--out", tmp_path).code == 0
    assert [float(row["nested"]) for row in predictions(tmp_path)] == pytest.approx([1182957.333, 1157954.939])


def test_what_is_lacking_is_named(request, tmp_path):
    assert "give --target to learn" in nestedoco("meta", "any.csv", "--task", "shop").refusal
    model = request.config.rootpath / "tests/fixtures/meta-model-format-1.npz"
    assert "saved from Python" in nestedoco("meta", "any.csv", "--model", model).refusal


@pytest.mark.parametrize(("stops", "tasks", "methods"), [((0, 2), 2, 1), ((1, 2), 3, 1), ((2, 0), 3, 2)])
def test_an_interruption_keeps_what_is_finished(meta, tmp_path, monkeypatch, stops, tasks, methods):
    def track(numbers, label, show):
        for number in numbers:
            if (METHODS.index(label.split()[0]), number) == stops:
                raise KeyboardInterrupt
            yield number

    monkeypatch.setattr("nestedoco.meta.loop.track", track)
    outcome = meta([["abc"[k % 3], *row[1:]] for k, row in enumerate(shop_rows()[:12])])
    values = json.loads(outcome.out)
    assert (outcome.code, values["tasks"], tuple(values["mse"])) == (130, tasks, METHODS[:methods])
    assert len(predictions(tmp_path)) == 4 * tasks - 1 and (tmp_path / "model.npz").exists()
