"""`python -m atomicinfer`."""

from atomicinfer.cli.main import main

main()
