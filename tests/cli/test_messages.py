"""What a run says on standard error."""

import logging

from htsdl.cli.messages import guarded


def test_a_warning_is_given_once_in_each_run(capsys):
    def work():
        for name in "aba":
            logging.getLogger("htsdl.data").warning("Mind %s.", name)
        return 0

    assert guarded(work) == guarded(work) == 0
    assert capsys.readouterr().err == "Warning: Mind a.\nWarning: Mind b.\n" * 2
