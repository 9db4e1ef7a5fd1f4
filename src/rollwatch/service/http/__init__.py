"""Routes, request bodies, tokens and limits."""
