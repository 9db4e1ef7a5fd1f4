"""MELODY's hybrids and their rivals, as published."""
