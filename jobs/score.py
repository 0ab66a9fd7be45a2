"""`cqrspark score` for spark-submit: spark-submit jobs/score.py --help"""

import sys

from cqrspark.cli import main

if __name__ == "__main__":
    main(["score", *sys.argv[1:]])
