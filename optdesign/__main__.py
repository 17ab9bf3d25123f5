import sys

from optdesign.study.cli import main

if __name__ == "__main__":
    sys.exit(main())
