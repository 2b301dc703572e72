"""Random problems whose verdict and value are known, in disguises that should change neither."""
