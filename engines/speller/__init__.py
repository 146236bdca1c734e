"""The P300 speller and its web pages (Mayaud et al. 2013)."""
