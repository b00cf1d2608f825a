"""Rerun the experiments of Irpino, Verde and De Carvalho, and print our figures beside theirs.

    python examples/reproduce_paper.py [--draws 10] [--pyramids pyramids_2014.csv]

The pyramids are the US Census Bureau's for 2014, as in the R package HistDAWass
(Age_Pyramids_2014), saved as a CSV file with the columns country, sex, lower, upper and share.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import daskwfcm as dw

# weighting: the paper's crisp Rand index in scenarios 1, 2 and 3
PUBLISHED_RAND = {
    "none": (0.8171, 0.8361, 0.5696),
    "variable": (0.9573, 0.8587, 0.5511),
    "component": (0.9572, 0.8587, 0.5511),
    "cluster-variable": (0.9613, 0.8519, 0.5559),
    "cluster-component": (0.9613, 0.8622, 0.5559),
    "joint": (0.9911, 0.8622, 0.9162),
    "cluster-joint": (0.9911, 0.8695, 0.9197),
}
INDICES = {
    "partition_coefficient": "PC",
    "partition_entropy": "PE",
    "modified_partition_coefficient": "MPC",
    "xie_beni": "Xie-Beni",
    "fuzzy_silhouette": "silhouette",
    "qpi": "QPI",
}
PUBLISHED_INDICES = {
    ("none", 2): (0.9346, 0.1107, 0.8692, 0.0796, 0.8284, 0.7550),
    ("none", 3): (0.9196, 0.1435, 0.8793, 0.1023, 0.7906, None),
    ("none", 4): (0.8868, 0.2030, 0.8490, 0.1348, 0.7359, None),
    ("none", 5): (0.8754, 0.2312, 0.8442, 0.1931, 0.6957, None),
    ("none", 6): (0.8644, 0.2591, 0.8373, 0.1977, 0.6557, None),
    ("none", 7): (0.8360, 0.3143, 0.8086, 0.2604, 0.6054, None),
    ("none", 8): (0.8345, 0.3198, 0.8109, 0.2608, 0.6406, None),
    ("variable", 2): (0.9344, 0.1108, 0.8689, 0.0794, 0.8280, 0.7544),
    ("component", 2): (0.9345, 0.1108, 0.8689, 0.0794, 0.8280, 0.7545),
    ("cluster-variable", 2): (0.9345, 0.1108, 0.8690, 0.0793, 0.8284, 0.7544),
    ("cluster-component", 2): (0.9345, 0.1108, 0.8690, 0.0793, 0.8284, 0.7544),
    ("joint", 2): (0.9308, 0.1185, 0.8616, 0.0650, 0.8099, 0.7404),
    ("cluster-joint", 2): (0.9311, 0.1182, 0.8622, 0.0648, 0.8101, 0.7401),
}
PUBLISHED_WEIGHTS = [[0.5335, 1.7761, 0.5250, 2.0102], [0.5709, 2.1635, 0.4251, 1.9047]]


def print_table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *(f"| {' | '.join(map(str, line))} |" for line in lines), sep="\n")


def beside(ours, theirs, digits=3):
    return f"{ours:.{digits}f}" + ("" if theirs is None else f" ({theirs:.{digits}f})")


def scenarios(draws):
    scores = {name: np.zeros(3) for name in PUBLISHED_RAND}
    for scenario in (1, 2, 3):
        for seed in range(draws):
            q, truth = (x.compute() for x in dw.datasets.make_scenario(scenario, random_state=seed))
            for name, total in scores.items():
                labels = dw.WassersteinFCM(3, weighting=name, random_state=0).fit_predict(q)
                total[scenario - 1] += float(dw.compare(labels, truth)["rand"]) / draws
    print_table(
        f"Crisp Rand index: the mean of {draws} draws (and the paper's one draw)",
        ["weighting", "scenario 1", "scenario 2", "scenario 3"],
        [[name, *map(beside, scores[name], theirs)] for name, theirs in PUBLISHED_RAND.items()],
    )


def pyramids(path):
    q = dw.from_table(
        path,
        object=["country"],
        variables=["male", "female"],
        name_column="sex",
        value_column="share",
        bin_columns=["lower", "upper"],
        levels=np.linspace(0, 1, 21),
    ).compute()
    by_count = dw.sweep(q, range(2, 9), weighting="none", random_state=0)
    by_weighting = dw.sweep(q, 2, weighting=list(PUBLISHED_RAND)[1:], random_state=0)
    table = pd.concat([by_count.to_dataframe(), by_weighting.to_dataframe()]).droplevel("m")
    print_table(
        "Age pyramids: our indices (and the paper's)",
        ["weighting", "c", *INDICES.values()],
        [
            [*key, *map(beside, table.loc[key, list(INDICES)], theirs)]
            for key, theirs in PUBLISHED_INDICES.items()
        ],
    )
    print(f"\nThe sweep recommends c = {by_count.best.n_clusters}.")
    model = by_weighting.models[2, 1.5, "cluster-joint"]
    pairs = zip(model.weights_.values.reshape(2, 4), PUBLISHED_WEIGHTS, strict=True)
    print_table(
        "Weights of cluster-joint (and the paper's)",
        ["cluster", "male location", "male shape", "female location", "female shape"],
        [[name, *map(beside, *pair)] for name, pair in zip(["young", "old"], pairs, strict=True)],
    )
    print("\nMost ambiguous:", ", ".join(dw.ambiguous(model, q, 5)["object"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=10, help="draws of each scenario")
    parser.add_argument("--pyramids", metavar="FILE", help="also rerun the age pyramids")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dw.DataWarning)  # the weightings that fail say so each time
    scenarios(arguments.draws)
    if arguments.pyramids:
        pyramids(arguments.pyramids)
