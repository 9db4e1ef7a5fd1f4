"""The program that every pod runs. It imports little, since hundreds of pods start."""
