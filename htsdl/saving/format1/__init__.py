"""What the predictions of format-1 models need, as it was when they were saved.

Those models do not hold the constants that they were fitted with, so the code is their record: its arithmetic is never
changed. Only the loader imports it, and nothing here learns.
"""
