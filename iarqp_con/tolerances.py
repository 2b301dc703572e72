"""The tolerances that more than one folder uses. One that a single file needs is named in that file."""
