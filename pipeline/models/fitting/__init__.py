"""Fitting any model: the EM loop, what it leaves out, warm starts, nightly updates and standard errors."""
