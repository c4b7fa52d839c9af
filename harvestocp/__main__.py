import sys

from harvestocp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
