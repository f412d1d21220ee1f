"""The methods of the five papers, each under the name that ``seamflow reproduce`` gives it."""
