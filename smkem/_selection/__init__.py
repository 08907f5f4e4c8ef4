"""From the data and the options to a model: preparation, the tests' model, and the estimate's."""
