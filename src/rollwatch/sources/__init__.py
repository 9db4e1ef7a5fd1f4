"""Where metrics come from: servers behind one contract, and files."""
