"""From images and labels to crops.

`pairs` matches the files, `labels` reads them, `dataset` keeps the standardised scenes on disk, and `crops` cuts them.
"""
