"""The web console: server-rendered pages for troubleshooting, labelling and review."""
