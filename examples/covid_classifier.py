"""Tune a CNN that tells COVID-19 chest images from others. A research tool, not a medical device.

python examples/covid_classifier.py                    # synthetic phantoms, nothing to download
python examples/covid_classifier.py --phantom-scans    # whole synthetic scans
python examples/covid_classifier.py --data covid-ct    # the public COVID-CT set
python examples/covid_classifier.py --data scans/      # class folders of whole CT scans
"""

import argparse
import os
import sys

# Before torch loads. Its threads would otherwise spin, which is slow beside any other work.
os.environ.setdefault("GOMP_SPINCOUNT", "15000")


def main(args: argparse.Namespace) -> None:
    from ctbade_tune import load, tune_classifier
    from ctbade_tune.vision import ImageTrainer, draw_phantoms, load_images

    drawn = "runs/synthetic-scans" if args.phantom_scans else "runs/synthetic"
    out = args.out or ("runs/covid" if args.data else drawn)
    # Real images get pretrained networks, unless this folder's study began without.
    began_without = os.path.exists(f"{out}/journal.jsonl") and "kind" not in load(out).space
    backbone = args.backbone or ("auto" if args.data and not began_without else "none")
    by_the_clock = backbone == "auto" and not args.trials

    # The trainer decodes the images once, splits them by patient, and owns the search space.
    # A whole scan has one label and gets one answer, however few of its slices show the disease.
    data = args.data
    if data and args.unit:
        data = load_images(data, None if backbone == "auto" else 96, unit=args.unit)
    elif args.phantom_scans:
        data = draw_phantoms(200, slices=12)
    elif not data:
        data = draw_phantoms(size=64 if backbone == "none" else 224)
    brief = None if args.data or backbone != "none" else 20  # so that the demo is quick
    trainer = ImageTrainer(
        data,
        max_epochs=args.epochs or brief,
        backbone=backbone,
        weights=args.weights,
        transfer=args.transfer,
    )

    # Sensitivity is the share of this class that the model finds.
    covid = [name for name in trainer.data.classes if name.lower().startswith("covid")]
    positive = args.positive or (covid[0] if len(covid) == 1 else None)

    # Audit the data, search, combine the best few, score the test split.
    trials = 5 if args.phantom_scans else 15
    outcome = tune_classifier(
        trainer,
        out,
        positive=positive,
        refit=args.refit,
        n_trials=args.trials or (None if by_the_clock or args.time_limit else trials),
        time_limit=args.time_limit or (600 if by_the_clock else None),
        seed=args.seed,
        n_workers=args.workers,
    )
    print(outcome)


if __name__ == "__main__":
    from ctbade_tune import StudyError

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--data", help="class folders of images or scans, a label file, or covid-ct"
    )
    source.add_argument(
        "--phantom-scans", action="store_true", help="draw whole scans to try it on"
    )
    parser.add_argument("--unit", help="volume, for a folder of slices for each scan; or patient")
    parser.add_argument(
        "--trials", type=int, help="default: 15, or 5 on phantom scans, without a time limit"
    )
    parser.add_argument("--time-limit", type=float, help="seconds; default: 600, on real images")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", help="the run folder; the same one again resumes")
    parser.add_argument("--positive", help="default: the class whose name starts with COVID")
    parser.add_argument("--p", dest="positive", help=argparse.SUPPRESS)  # It was an abbreviation.
    parser.add_argument("--backbone", help="auto (the default on real images), none, or a name")
    parser.add_argument("--weights", help="a local file of the backbone's weights")
    parser.add_argument("--transfer", default="general", help="scans suits CT and X-ray images")
    parser.add_argument(
        "--refit", action=argparse.BooleanOptionalAction, help="on validation data too"
    )
    parser.add_argument("--epochs", type=int, help="of a whole training")
    parser.add_argument("--workers", type=int, help="worker processes")
    try:
        main(parser.parse_args())
    except (ValueError, OSError, StudyError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
