"""Tune a CNN that tells COVID-19 chest images from others. A research tool, not a medical device.

python examples/covid_classifier.py                    # synthetic phantoms, nothing to download
python examples/covid_classifier.py --data covid-ct    # the public COVID-CT set
python examples/covid_classifier.py --data covid-ct --backbone efficientnet_b0 --transfer scans
"""

import argparse
import sys

from ctbade_tune import StudyError, tune_classifier
from ctbade_tune.vision import ImageTrainer, draw_phantoms


def main(args: argparse.Namespace) -> None:
    # The trainer decodes the images once, splits them by patient, and owns the search space.
    data = args.data or draw_phantoms(size=224 if args.backbone else 64)
    brief = None if args.data or args.backbone else 20  # so that the demo is quick
    trainer = ImageTrainer(
        data,
        max_epochs=args.epochs or brief,
        backbone=args.backbone,
        weights=args.weights,
        transfer=args.transfer,
    )

    # Sensitivity is the share of this class that the model finds.
    covid = [name for name in trainer.data.classes if name.lower().startswith("covid")]
    positive = args.positive or (covid[0] if len(covid) == 1 else None)

    # Audit the data, search on the validation split, combine the best few, score the test split.
    outcome = tune_classifier(
        trainer,
        args.out or ("runs/covid" if args.data else "runs/synthetic"),
        positive=positive,
        refit=args.refit,
        n_trials=args.trials,
        seed=args.seed,
        n_workers=args.workers,
    )
    print(outcome)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="class folders, a zip, a label file, or covid-ct")
    parser.add_argument("--trials", type=int, default=15)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", help="the run folder; the same one again resumes")
    parser.add_argument("--positive", help="default: the class whose name starts with COVID")
    parser.add_argument("--backbone", help="a pretrained torchvision network, or file.py:function")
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
