"""Write a study for a grid file or a built-in name, with every value explained."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from cosim.cli import common
from cosim.core.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    common.add_study(parser)
    parser.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="the study to write (default: NAME.toml); nothing is overwritten",
    )


def run(arguments: Namespace) -> int:
    if arguments.out and arguments.out.suffix.lower() != ".toml":
        raise InputError(
            f"--out {arguments.out}: a study's name must end in .toml.", kind="invalid", field="--out"
        )
    study = common.load(arguments)
    from cosim.study.writing import study_files, write_new

    path = arguments.out or Path(f"{common.file_stem(study)}.toml")
    files = study_files(study, path, f"{path.stem}-policy.json")
    write_new(files)
    for note in study.notes:
        print(f"Note: {note}")
    names = [str(file) for file in reversed(files)]
    print(f"Wrote {', '.join(names[:-1])} and {names[-1]}. Check the costs and the values marked 'Assumed'.")
    print(f"Then run: cosim validate {path}")
    return 0
