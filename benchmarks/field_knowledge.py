"""Species without a stem map, through qgis_process: from shares, on the next flight, and from corrections."""

from __future__ import annotations

import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, process, rows_of, run_parts
from labelled_trees import QUATRE_MONTAGNES, VERCORS, VERCORS_STEMS, saved, shuffled
from species_models import SAPPHO, SAPPHO_METRICS, olympic_trees, train

from fw_species.core.field.species_names import leaf_type_of

Rows = list[dict[str, str]]
FLIGHTS = {"as flown": (1, 1), **{f"gain {gain}": (gain, 1) for gain in (0.5, 1.3, 2)}, "a quarter dense": (1, 0.25)}


def right(rows: Sequence[dict[str, str]], field: str = "species") -> list[bool]:
    return [row[field] == row["ref_species"] for row in rows if row["ref_species"]]


def from_shares(folder: Path, title: str, trees: Rows, **options: object) -> None:
    """The trees' own species are taken away. Their plots' shares are by count."""
    true = {tree["tree_id"]: tree["species"] for tree in trees}
    table = saved(folder / "trees.csv", [{name: tree[name] for name in tree if name != "species"} for tree in trees])
    counts = Counter((tree["plot"], tree["species"]) for tree in trees)
    register = [{"plot": plot, "species": name, "share": count} for (plot, name), count in counts.items()]
    main = {row["plot"]: row["species"] for row in sorted(register, key=lambda row: row["share"])}
    other_plot = dict(zip(main, np.random.default_rng(0).permutation(list(main))))
    registers = {
        "shares": register,
        "main species": [{"plot": plot, "species": name} for plot, name in main.items()],
        "shuffled shares": [row | {"plot": other_plot[row["plot"]]} for row in register],
    }
    for kind, rows in registers.items():
        given = {"COMPOSITION": saved(folder / "register.csv", rows), "VALIDATION": folder / "held_out.csv"}
        found = train(table, GROUP_FIELD="plot", **given, **options).results
        hits = [row["species"] == true[row["tree_id"]] for row in rows_of(folder / "held_out.csv")]
        show_shares(f"{title}, {kind}", hits, found)


def show_shares(title: str, hits: Sequence[bool], found: dict) -> None:
    errors = "{SHARE_ERROR:.1%} against {SHARE_ERROR_OF_GUESSING:.1%}, supported {SUPPORTED}".format(**found)
    print(f"{title}: {np.mean(hits):.3f} of {len(hits):,} trees; share error {errors}", flush=True)


def shares(folder: Path) -> None:
    from_shares(folder, "olympic", olympic_trees(folder, FOREST / "olympic"))
    common = [row for row in rows_of(SAPPHO) if row["Species"] in ("TSHE", "PSME", "RHPU", "ALRU")]
    trees = [
        {"tree_id": str(number), "plot": row.pop("PlotID"), "species": row.pop("Species")} | row
        for number, row in enumerate(common)
    ]
    from_shares(folder, "sappho_features", trees, FEATURES=SAPPHO_METRICS)
    tally = rows_of(QUATRE_MONTAGNES / "tallies.csv")
    for title, rows in (("tallies", tally), ("shuffled tallies", shuffled(tally, "species"))):
        given = {"COMPOSITION": saved(folder / "tally.csv", rows), "OUTPUT": folder / "map.gpkg"}
        found = process("mapspecies", **VERCORS, **given).results
        show_shares(f"quatre_montagnes, {title}", right(with_stems(folder / "map.gpkg"), "held_out"), found)


def with_stems(trees: Path) -> Rows:
    process("matchreference", INPUT=trees, REFERENCE=VERCORS_STEMS, OUTPUT=trees.with_name("labelled.csv"))
    return rows_of(trees.with_name("labelled.csv"))


def flown_again(folder: Path, clouds: Path, gain: float, share: float) -> Path:
    """Whole pulses are left out where GPS times tell them."""
    flight, random = folder / "flight", np.random.default_rng(0)
    shutil.rmtree(flight, ignore_errors=True)
    flight.mkdir()
    for path in sorted(clouds.glob("*.la[sz]")):
        cloud = laspy.read(path)
        has_times = "gps_time" in cloud.point_format.dimension_names and np.ptp(cloud.gps_time) > 0
        pulse = np.unique(cloud.gps_time, return_inverse=True)[1] if has_times else np.arange(len(cloud.points))
        cloud.intensity = np.minimum(np.round(gain * np.array(cloud.intensity, float)), 2**16 - 1)
        cloud[(random.random(pulse.max() + 1) < share)[pulse]].write(flight / f"{path.stem}.las")
    return flight


def vercors_trees(folder: Path, clouds: Path) -> Rows:
    process("calibrateintensity", INPUT=clouds, CRS=VERCORS["CRS"], OUTPUT=folder / "calibrated.vpc")
    process("segmentcrowns", INPUT=folder / "calibrated.vpc", CRS=VERCORS["CRS"], OUTPUT=folder / "segmented.vpc")
    process("computefeatures", INPUT=folder / "segmented.vpc", CRS=VERCORS["CRS"], OUTPUT=folder / "features.gpkg")
    return [tree | {"plot": tree["cluster"]} for tree in with_stems(folder / "features.gpkg") if tree["species"]]


def halves(trees: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Every other plot and the rest, both ways round."""
    every_other = sorted({tree["plot"] for tree in trees})[::2]
    first, second = ([tree for tree in trees if (tree["plot"] in every_other) == side] for side in (True, False))
    yield from ((first, second), (second, first))


def classified(folder: Path, trees: Rows, model: Path | None = None) -> Rows:
    rows = [{"ref_species" if name == "species" else name: value for name, value in tree.items()} for tree in trees]
    given = {"MODEL": model} if model else {}
    process("classifyspecies", INPUT=saved(folder / "new.csv", rows), **given, OUTPUT=folder / "mapped.csv")
    return rows_of(folder / "mapped.csv")


def next_flight(folder: Path) -> None:
    """A model from half of the plots maps the others, all together and then each common species as a pure stand."""
    for clouds, measure in ((FOREST / "olympic", olympic_trees), (VERCORS["INPUT"], vercors_trees)):
        models = [folder / f"{half}.fwmodel" for half in range(2)]
        for title, change in FLIGHTS.items():
            trees, hits, pure = measure(folder, flown_again(folder, clouds, *change)), [], []
            common = [name for name, _ in Counter(tree["species"] for tree in trees).most_common(2)]
            for model, (seen, unseen) in zip(models, halves(trees)):
                if title == "as flown":
                    train(saved(folder / "seen.csv", seen), GROUP_FIELD="plot", MODEL=model)
                mapped = classified(folder, unseen, model)
                hits += right(mapped)
                for name in common:
                    alone = right(classified(folder, [tree for tree in unseen if tree["species"] == name], model))
                    pure += zip(right([tree for tree in mapped if tree["ref_species"] == name]), alone)
            stands = "{:.3f} in the mix, {:.3f} as pure stands".format(*np.mean(pure, axis=0))
            print(f"{clouds.parent.name}/{clouds.name}, {title}: {np.mean(hits):.3f}; common species {stands}")


def chablais_model(folder: Path) -> Path:
    given = {"INPUT": CHABLAIS, "REFERENCE": CHABLAIS_STEMS, "SPECIES_FIELD": "s", "OUTPUT": folder / "chablais.gpkg"}
    process("mapspecies", **given, OUTPUT_MODEL=folder / "chablais.fwmodel")
    return folder / "chablais.fwmodel"


def corrections(folder: Path) -> None:
    """Forty wrong trees of half of the clusters are corrected, and the trees of the other half are scored."""
    trees, foreign = vercors_trees(folder, VERCORS["INPUT"]), chablais_model(folder)
    for title in ("a model of Chablais 3", "a model of the survey itself"):
        before, after, seconds = [], [], []
        for visited, unseen in halves(trees):
            model, mapped_trees = foreign, trees
            if "itself" in title:
                (seen, visited), _ = halves(visited)
                model, mapped_trees = Path(train(saved(folder / "seen.csv", seen)).results["MODEL"]), visited + unseen
            mapped = classified(folder, mapped_trees, model)
            true, scored = {tree["tree_id"]: tree.pop("ref_species") for tree in mapped}, ids_of(unseen)
            wrong = ids_of([tree for tree in mapped if tree["species"] != true[tree["tree_id"]]]) - scored
            chosen = set(np.random.default_rng(0).choice(sorted(wrong), 40, replace=False))
            rows = [tree | {"corrected": true[tree["tree_id"]] * (tree["tree_id"] in chosen)} for tree in mapped]
            run = process("correctspecies", INPUT=saved(folder / "edited.csv", rows), OUTPUT=folder / "corrected.csv")
            for hits, own in ((before, mapped), (after, rows_of(folder / "corrected.csv"))):
                hits += [tree["species"] == true[tree["tree_id"]] for tree in own if tree["tree_id"] in scored]
            seconds.append(run.seconds)
        print(f"{title}: {np.mean(before):.3f} before and {np.mean(after):.3f} after, in {max(seconds):.0f} s")


def kinds_to_species(folder: Path) -> None:
    """On a map without field data, 15 trees of each main species are named in half of the clusters."""
    trees, after = vercors_trees(folder, VERCORS["INPUT"]), []
    mapped = classified(folder, trees)
    true = {tree["tree_id"]: tree.pop("ref_species") for tree in mapped}
    for visited, unseen in halves(trees):
        of_each = (sorted(at for at in ids_of(visited) if true[at] == name) for name in ("ABAL", "FASY", "PIAB"))
        chosen = {at for own in of_each for at in np.random.default_rng(0).choice(own, 15, replace=False)}
        scored = ids_of(unseen)
        rows = [tree | {"corrected": true[tree["tree_id"]] * (tree["tree_id"] in chosen)} for tree in mapped]
        process("correctspecies", INPUT=saved(folder / "edited.csv", rows), OUTPUT=folder / "corrected.csv")
        corrected = [tree for tree in rows_of(folder / "corrected.csv") if tree["tree_id"] in scored]
        after += [tree["species"] == true[tree["tree_id"]] for tree in corrected]
    print(f"From conifer and broadleaf: {np.mean(after):.3f} of the species right")


def ids_of(trees: Rows) -> set[str]:
    return {tree["tree_id"] for tree in trees}


def update(folder: Path) -> None:
    """The model of Chablais 3 with stems of two clusters of Quatre Montagnes, scored on the other fourteen."""
    model, output, stems = chablais_model(folder), folder / "map.gpkg", rows_of(VERCORS_STEMS)
    clusters = sorted({stem["cluster"] for stem in stems})
    for visited in (clusters[0::8], clusters[3::8], clusters[6::8]):
        tall = [stem for stem in stems if stem["cluster"] in visited and float(stem["dbh"] or 0) > 30]
        few = saved(folder / "few.csv", np.random.default_rng(0).permutation(tall)[:40].tolist())
        runs = {
            "the model": {"MODEL": model},
            "the stems": {"REFERENCE": few},
            "both": {"MODEL": model, "REFERENCE": few, "UPDATE_MODEL": "true"},
        }
        for title, given in runs.items():
            process("mapspecies", INPUT=VERCORS["INPUT"], CRS=VERCORS["CRS"], OUTPUT=output, **given)
            unseen = [tree for tree in with_stems(output) if tree["cluster"] not in visited]
            print(f"{' and '.join(visited)}, {title}: {np.mean(right(unseen)):.3f}", flush=True)


def without_field_data(folder: Path) -> None:
    """With the rule as it is shipped; fit_leaf_type_rule.py leaves sites out."""
    process("mapspecies", INPUT=VERCORS["INPUT"], CRS=VERCORS["CRS"], OUTPUT=folder / "map.gpkg")
    trees = [tree for tree in with_stems(folder / "map.gpkg") if leaf_type_of(tree["ref_species"])]
    print(f"quatre_montagnes: {np.mean([tree['species'] == leaf_type_of(tree['ref_species']) for tree in trees]):.3f}")
    for cloud in sorted(FOREST.glob("canada_als/plots/*.laz")):
        process("mapspecies", INPUT=cloud, OUTPUT=folder / "map.csv")
        conifers = np.mean([tree["species"] == "conifer" for tree in rows_of(folder / "map.csv")])
        print(f"{cloud.stem}: {conifers:.0%} conifer")


if __name__ == "__main__":
    run_parts(shares, next_flight, corrections, kinds_to_species, update, without_field_data)
