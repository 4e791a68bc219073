import sys

from fdrom.cli import main

sys.exit(main())
