"""Table I of Keith, Baldwin, Glancy and Knill, on a fresh draw, and the spread of that table over many draws.

    python experiments/table_one.py [--seed 0] [--experiments 1000]

The paper's table is one random experiment, so its digits cannot be matched. Its place in the spread can.
"""

import argparse

from common import raw_data, table, two_ions

import jaxtomo as jt

EXAMPLE = two_ions()
PUBLISHED = {
    "truth": (0.9925, 0.0025),
    "estimate": (0.9902, 0.002452),
    "bounds": ([0.9902, 0.9902], [0.002361, 0.002543]),
    "basic": ([0.9849, 0.9943], [0.001296, 0.003451]),
    "bias_corrected": ([0.9841, 0.9944], [0.002522, 0.004357]),
    "calibrated": (None, None),
}


def text(value):
    if value is None:
        return ""
    return f"({value[0]:.5f}, {value[1]:.5f})" if isinstance(value, list) else f"{value:.5f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--experiments", type=int, default=1000)
    arguments = parser.parse_args()

    # The paper's references have 10/9 as many shots, so that 5,000 are left after the training split.
    runs = [run | {"shots": 5556} if run["state"] == "pumped" else run for run in EXAMPLE["run"]]
    experiment = raw_data(EXAMPLE | {"run": runs}, arguments.seed)
    entries = jt.analyze(experiment, binning="greedy", seed=arguments.seed).to_dict()["observables"]
    lines = [["", "fidelity", "paper", "second ion bright", "paper"]]
    for name, published in PUBLISHED.items():
        ours = published if name == "truth" else [(entry | entry["intervals"])[name] for entry in entries]
        lines.append([name, *(text(value) for pair in zip(ours, published, strict=True) for value in pair)])
    print(table(lines))

    study = {"scenario": EXAMPLE, "experiments": arguments.experiments, "seed": arguments.seed, "replicates": 0}
    row = jt.study(study | {"methods": [], "sweep": {"binning": ["greedy"]}}).rows[0]
    distance = (PUBLISHED["estimate"][0] - row["truth"] - row["bias"]) / row["sd"]
    print(f"\nOver {arguments.experiments} experiments the fidelity has bias {row['bias']:.5f} and sd {row['sd']:.5f}.")
    print(f"The paper's estimate lies {distance:+.1f} sd from their mean.")


if __name__ == "__main__":
    main()
