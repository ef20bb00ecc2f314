"""The htsdl command line, on pretend GPUs."""

import sys

from htsdl.cli.main import main
from pretend_gpu import pretend_cuda

with pretend_cuda() as log:
    status = main(sys.argv[1:])
log.report()
sys.exit(status or bool(log.faults))
