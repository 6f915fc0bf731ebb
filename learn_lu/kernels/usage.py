"""Which fast back ends have run, so that a check of one cannot pass by falling back."""

#: Each back end adds its name when it runs a kernel. `learn-lu doctor` clears and reads this.
used: set[str] = set()
