"""Tests of a panel's specification."""
