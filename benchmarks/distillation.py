"""A student with and without a teacher: `python benchmarks/distillation.py FOLDER TEACHER.pt [--steps 400]`.

Only every fifth training song of FOLDER keeps its stems. The teacher also gets the others, as mixtures.
"""

import argparse
import shutil
from itertools import product
from pathlib import Path

import soundfile
from quality import empty_workspace, svs, vocals

from svs.environment import configure_process

KEEPS_STEMS = 5


def divide(source: Path) -> None:
    for split in ("valid", "test"):
        shutil.copytree(source / split, Path("stems", split))
    Path("mixtures").mkdir()
    for index, song in enumerate(sorted((source / "train").iterdir())):
        if index % KEEPS_STEMS:
            stems, rates = zip(*map(soundfile.read, song.iterdir()), strict=True)
            soundfile.write(f"mixtures/{song.name}.wav", sum(stems), rates[0], subtype="FLOAT")
        else:
            shutil.copytree(song, Path("stems/train", song.name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda path: Path(path).resolve())
    parser.add_argument("teacher", type=lambda path: Path(path).resolve())
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    students = {
        "Alone": [],
        "Distilled": ["--set=train.teacher=teacher", "--set=data.without_stems=mixtures"],
    }
    print("| Student | Seed | Validation SDR | SDR | GNSDR |\n|---|--:|--:|--:|--:|")
    with empty_workspace():
        divide(options.data)
        svs("models", "import", options.teacher, "--out", "teacher")
        for seed, (name, settings) in product(options.seeds, students.items()):
            recipe = ["--steps", options.steps, f"--set=seed={seed}", "--set=train.validations=1"]
            trained = svs("train", "--data", "stems", "--out", "student", *recipe, *settings)
            scores = vocals(Path("stems"), "student")
            figures = (f"{each:.2f}" for each in (trained["valid_sdr"], scores["SDR"], scores["GNSDR"]))
            print(f"| {name} | {seed} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    configure_process()
    main()
