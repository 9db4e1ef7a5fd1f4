"""The second test bed: APIs and queue workers with no mesh, which export their own metrics."""
