"""Whose fault it is: simultaneous rollouts, judged together over their own assessments."""
