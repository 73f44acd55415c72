"""Python imports this at the start of each process of a trial, and it installs our hooks."""

import os
import sys

if __name__ == "sitecustomize":
    try:
        __import__("_ctbade_hooks").install()
    except Exception as error:  # The script must run even under a Python that is too old for us.
        sys.stderr.write("ctbade-tune reads only this process's output: " + repr(error) + "\n")
    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [folder for folder in sys.path if os.path.abspath(folder) != here]
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)  # This is the user's own, which ours has hidden.
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, this)
