"""Fitting the classifiers. A learner gives one predictor for each value of what validation tunes."""
