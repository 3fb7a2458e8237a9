"""amcstream beside real peers on real links: SRT, and HTTP over the kernel's TCP."""
