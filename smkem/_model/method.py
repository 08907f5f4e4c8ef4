"""The default analysis: prepare the data, test each link, and choose what to estimate."""

from typing import cast

from smkem._constants import DEFAULT_MAX_NOISE
from smkem._data.dataset import Dataset
from smkem._likelihood.recording import Recording
from smkem._links.by_unit import UnitTests
from smkem._links.tests import LinkTests, bounded_by, widened
from smkem._selection.estimate import estimated_model, open_classes
from smkem._selection.long_model import long_model
from smkem._selection.options import Options
from smkem._selection.preparation import prepare_data
from smkem._selection.setup import Setup


def chosen_model(dataset: Dataset, raw: Recording, options: Options) -> Setup:
    """The model to estimate, which keeps the tests that led to it.

    The tests have a long model that doubts, and never read the estimate. The estimate has a short
    one, which `NoisyVAR.fit` then fits.
    """
    prepared = prepare_data(dataset, raw, options)
    long = long_model(prepared, options)
    if not open_classes(long, options):  # the user has asked for the long model itself
        return long
    absent, plain_errs = link_tests(long).absent_links()
    return estimated_model(long, options, absent, plain_errs)


def link_tests(setup: Setup) -> LinkTests:
    """Those in the long model, made once. For integrated series it has extra lags."""
    if setup.tests is None:
        long, widest = setup.tested_model(), setup.tested_model(widest=True)
        structure, wider = (each.with_extra_lags().structure for each in (long, widest))
        is_same = long.noise == widest.noise
        most = widened(structure) if is_same else bounded_by(wider, DEFAULT_MAX_NOISE)
        plain = long.least_squares(long.order, long.integrated)
        setup.tests = tests_of(setup)(structure, long.quick_likelihood, long.order, most, plain)
    return cast(LinkTests, setup.tests)


def tests_of(setup: Setup) -> type[LinkTests]:
    return LinkTests if setup.pooled else UnitTests
