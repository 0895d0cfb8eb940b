import locale

import pytest

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(autouse=True)
def same_locale():
    """SimpleITK's DICOM reader leaves the process in the C locale."""
    before = locale.setlocale(locale.LC_ALL)
    yield
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture
def command_line(capfd):
    """Run the command in this process, and return (status, stdout, stderr)."""
    from cadmus_gpu._cli import main

    def call(*args):
        capfd.readouterr()
        try:
            status = main(list(map(str, args)))
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return call
