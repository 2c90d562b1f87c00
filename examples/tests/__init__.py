"""Tests of the Lisp interpreter and the JSON reader."""
